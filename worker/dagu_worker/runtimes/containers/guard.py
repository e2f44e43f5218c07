"""Removing a worker's containers when it dies, and those past their deadlines when it freezes.

The guard is a process that starts with the worker's first container, and reads from a pipe that only the
worker holds. A line is a container's token and its deadline. If both die at once, the machine's next worker
clears up.
"""

import asyncio
import math
import os
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from aiodocker import Docker

from dagu_worker.runtimes.containers import daemon
from dagu_worker.runtimes.containers.daemon import OWNER_LABEL, TOKEN_LABEL

_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # The lease's.
_ROUNDS = (0, 1, 4, 15)  # Pauses. The daemon may still be making a container that the worker asked for.


class ContainerGuard:
    def __init__(self) -> None:
        self.owner = " ".join((*_here(), str(os.getpid()), _started(os.getpid()) or os.urandom(8).hex()))
        self._process: subprocess.Popen[bytes] | None = None

    def keep_running(self) -> None:
        if not self._process or self._process.poll() is not None:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self.owner],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
            )
            assert self._process.stdin
            os.set_blocking(self._process.stdin.fileno(), False)

    def extend(self, token: str, deadline: float) -> None:
        with suppress(OSError):
            if self._process and self._process.stdin:
                os.write(self._process.stdin.fileno(), f"{token} {deadline}\n".encode())

    def close(self, *, is_clean: bool) -> None:
        if self._process and is_clean:
            self._process.kill()
            self._process.communicate()


async def sweep(docker: Docker) -> None:
    """Remove what the dead workers of this machine have left."""
    for container in await daemon.labelled(docker, OWNER_LABEL):
        if _is_dead(container["Labels"][OWNER_LABEL].split(" "), container["State"] == "running"):
            await daemon.dispose(container)


def _is_dead(owner: list[str], is_running: bool) -> bool:
    machine, boot, namespace = _here()
    if len(owner) != 5 or owner[0] != machine or not boot:
        return False
    if owner[1] != boot:  # Or a clone of this machine shares the daemon, and that one's would be running.
        return not is_running
    return owner[2] == namespace and owner[3].isdecimal() and _started(int(owner[3])) != owner[4]


def _here() -> tuple[str, str, str]:
    """Where a process id means what it means to us."""
    namespace = str(os.stat("/proc/self/ns/pid").st_ino) if os.path.exists("/proc/self/ns/pid") else ""
    return f"{socket.gethostname()}/{os.getuid()}", _read("/proc/sys/kernel/random/boot_id"), namespace


def _started(pid: int) -> str:
    fields = _read(f"/proc/{pid}/stat").rpartition(") ")[2].split()
    return fields[19] if fields and fields[0] != "Z" else ""


def _read(path: str) -> str:
    with suppress(OSError):
        return Path(path).read_text(errors="replace").strip()
    return ""


def _guard(owner: str) -> None:
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    deadlines: dict[str, float] = {}
    while True:
        if select.select([0], [], [], 0.1 if deadlines else None)[0]:
            if not (data := os.read(0, 1 << 20)):  # More than a pipe holds, so no line is cut.
                break
            deadlines |= {token: float(at) for token, at in map(str.split, data.decode().splitlines())}
        now = time.clock_gettime(_CLOCK)
        overdue = [f"{TOKEN_LABEL}={token}" for token, at in deadlines.items() if at < now]
        deadlines = {token: at for token, at in deadlines.items() if now <= at < math.inf}
        if overdue:
            asyncio.run(_dispose_all(overdue))
    for pause in _ROUNDS:
        time.sleep(pause)
        asyncio.run(_dispose_all([f"{OWNER_LABEL}={owner}"]))


async def _dispose_all(labels: list[str]) -> None:
    async with daemon.connect() as docker:
        with suppress(*daemon.FAULTS):
            found = [each for label in labels for each in await daemon.labelled(docker, label)]
            await asyncio.gather(*map(daemon.dispose, found), return_exceptions=True)


if __name__ == "__main__":
    _guard(sys.argv[1])
