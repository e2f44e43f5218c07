"""Kills a worker's steps and removes its temporary files when it dies, even by SIGKILL.

The guard is a shell that waits on a pipe which only the worker holds. Process groups are listed
in a file and not sent down the pipe, so the guard costs nothing until it is needed.
"""

import os
import subprocess
from contextlib import suppress

_SCRIPT = """
trap '' HUP INT TERM
read _
while read group; do [ -z "$group" ] || kill -s KILL -- "-$group"; done < "$1/groups"
rm -rf "$1" || { sleep 1; chmod -R u+rwx "$1"; rm -rf "$1"; }
"""
_WIDTH = 16
_BLANK = b"\n".rjust(_WIDTH)


class Guard:
    def __init__(self, directory: str) -> None:
        self._fd = os.open(os.path.join(directory, "groups"), os.O_CREAT | os.O_WRONLY, 0o600)
        os.write(self._fd, _BLANK * 256)  # Claimed now, so that a full disk cannot get in the way later.
        self._lines: dict[int, int] = {}
        self._free: list[int] = []
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT, "dagu-guard", directory],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            env={"PATH": os.defpath},
            start_new_session=True,
        )

    def watch(self, group: int) -> None:
        self._lines[group] = self._free.pop() if self._free else len(self._lines)
        self._write(self._lines[group], f"{group}\n".rjust(_WIDTH).encode())

    def forget(self, group: int) -> None:
        self._free.append(self._lines.pop(group))
        self._write(self._free[-1], _BLANK)

    def close(self) -> None:
        os.close(self._fd)
        self._process.communicate()

    def _write(self, line: int, data: bytes) -> None:
        with suppress(OSError):
            os.pwrite(self._fd, data, line * _WIDTH)
