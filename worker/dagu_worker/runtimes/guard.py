"""Kills a worker's steps and removes its temporary files when it dies, even by SIGKILL.

The guard is a shell that waits on a pipe which only the worker holds. The running steps are listed
in a file and not sent down the pipe, so the guard costs nothing until it is needed.
"""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from dagu_worker.runtimes.process_tree import ProcessTree

# The commands are frozen while Python starts, and not killed, because their children are found through them.
# Should Python have been removed meanwhile, the shell kills what it can.
_SCRIPT = """
trap '' HUP INT TERM
read _
signal() {
    while read leader _; do [ "${leader:-0}" = 0 ] || kill -s "$1" -- "-$leader"; busy=$busy$leader; done
}
signal STOP < "$1/steps"
[ -z "$busy" ] || "$2" -I -S -c "$3" "$4" < "$1/steps" || signal KILL < "$1/steps"
rm -rf "$1" || { sleep 1; chmod -R u+rwx "$1"; rm -rf "$1"; }
"""
_KILL = """
import sys
sys.path.append(sys.argv[1])
from dagu_worker.runtimes.process_tree import kill_recorded
kill_recorded(sys.stdin)
"""
_WIDTH = 64
_BLANK = b"\n".rjust(_WIDTH)


class Guard:
    def __init__(self, directory: str) -> None:
        self._fd = os.open(os.path.join(directory, "steps"), os.O_CREAT | os.O_WRONLY, 0o600)
        os.write(self._fd, _BLANK * 256)  # Claimed now, so that a full disk cannot get in the way later.
        self._lines: dict[ProcessTree, int] = {}
        self._free: list[int] = []
        packages = Path(__file__).parents[2]
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT, "dagu-guard", directory, sys.executable, _KILL, packages],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            cwd="/",
            env={"PATH": os.defpath, "LD_LIBRARY_PATH": os.environ.get("LD_LIBRARY_PATH", "")},
            start_new_session=True,
        )

    def watch(self, tree: ProcessTree, leader: int) -> None:
        """`leader` is the pid of the step's running command, or 0 between two."""
        if tree not in self._lines:
            self._lines[tree] = self._free.pop() if self._free else len(self._lines)
        self._write(
            self._lines[tree], f"{leader} {tree.mark} {tree.since}".ljust(_WIDTH - 1).encode() + b"\n"
        )

    def watches(self, tree: ProcessTree) -> bool:
        return tree in self._lines

    def forget(self, tree: ProcessTree) -> None:
        if tree in self._lines:
            self._free.append(self._lines.pop(tree))
            self._write(self._free[-1], _BLANK)

    def close(self) -> None:
        if not self._lines:
            with suppress(OSError):
                os.ftruncate(self._fd, 0)  # A shell reads blank lines too one byte at a time.
        os.close(self._fd)
        self._process.communicate()

    def _write(self, line: int, data: bytes) -> None:
        with suppress(OSError):
            os.pwrite(self._fd, data, line * _WIDTH)
