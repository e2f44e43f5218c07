"""One step process, in its own process group.

It ends when the process exits, not when its pipes close. Cancelling the caller stops it: the
chosen signal, a grace period, then SIGKILL for the whole group. Cancelling again ends the grace.
"""

import asyncio
import fcntl
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from dagu_common.errors import explain
from dagu_worker.engine.failure import StartError
from dagu_worker.engine.host import Host
from dagu_worker.engine.readers import Readers

Writer = Callable[[bytes], None]
_READ_BYTES = 1 << 20
_PIPE_BYTES = 64 << 10
_STRAGGLER_SECONDS = 0.2  # For a helper such as `exec > >(tee log)` to write its last lines.


@dataclass(frozen=True)
class Stopping:
    signal: signal.Signals
    grace: Callable[[], float]  # Seconds, asked for when the time comes.


async def run_process(
    argv: Sequence[str],
    env: Mapping[str, str],
    cwd: str,
    stdout: Writer,
    stderr: Writer | None,
    host: Host,
    stopping: Stopping,
) -> int:
    """The exit status, negative for a signal. Without `stderr`, both streams share one pipe."""
    guard, readers = host.guard, host.readers
    pipes: list[_Pipe] = []
    try:
        pipes.extend(_Pipe(readers, writer) for writer in (stdout, stderr) if writer)
        # These arguments keep Popen on vfork, which is safe beside gRPC's threads; a real fork is not.
        process = subprocess.Popen(
            argv,
            stdin=host.empty_input,
            stdout=pipes[0].write_end,
            stderr=pipes[-1].write_end,
            cwd=cwd,
            env=env,
            start_new_session=True,
        )
        guard.watch(process.pid)
    except (OSError, ValueError) as error:
        reason = explain(error) if isinstance(error, OSError) else str(error)
        raise StartError(f"cannot start {argv[0]}: {reason.removeprefix(f'{argv[0]}: ')}") from None
    finally:
        for pipe in pipes:
            pipe.listen()
    exited = _on_exit(readers, process)
    try:
        await exited.wait()
        for pipe in pipes:
            await pipe.finish()
        return process.returncode
    except asyncio.CancelledError:
        await _stop(process.pid, exited, stopping)
        raise
    finally:
        guard.forget(process.pid)
        for pipe in pipes:
            pipe.abandon()


async def _stop(group: int, exited: asyncio.Event, stopping: Stopping) -> None:
    with suppress(TimeoutError, asyncio.CancelledError):
        async with asyncio.timeout(stopping.grace()):
            _signal_group(group, stopping.signal)
            await exited.wait()
            while _signal_group(group, 0) and _has_live_member(group):
                await asyncio.sleep(0.05)
    _signal_group(group, signal.SIGKILL)
    with suppress(TimeoutError, asyncio.CancelledError):
        await asyncio.wait_for(exited.wait(), 5)


def _signal_group(group: int, number: int) -> bool:
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _has_live_member(group: int) -> bool:
    """A signal also finds zombies, which stay for good where no init process reaps them."""
    if not os.path.isdir("/proc/self"):
        return True
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with suppress(OSError):
            if os.getpgid(int(pid)) == group:
                with open(f"/proc/{pid}/stat", "rb") as file:
                    if file.read().rpartition(b") ")[2][:1] != b"Z":
                        return True
    return False


def _on_exit(readers: Readers, process: subprocess.Popen[bytes]) -> asyncio.Event:
    exited = asyncio.Event()

    def reap() -> None:
        readers.remove(pidfd)
        os.close(pidfd)
        process.wait()
        exited.set()

    def wait_in_thread() -> None:
        process.wait()
        readers.loop.call_soon_threadsafe(exited.set)

    try:
        pidfd = os.pidfd_open(process.pid)
    except (AttributeError, OSError):  # macOS, and Linux before 5.3.
        threading.Thread(target=wait_in_thread, daemon=True).start()
    else:
        readers.add(pidfd, reap)
    return exited


class _Pipe:
    def __init__(self, readers: Readers, writer: Writer) -> None:
        self._fd, self.write_end = os.pipe()
        self._readers = readers
        self._writer: Writer | None = writer
        self._read_bytes = _PIPE_BYTES
        self._closed = asyncio.Event()

    def listen(self) -> None:
        os.close(self.write_end)
        os.set_blocking(self._fd, False)
        self._readers.add(self._fd, self._read)

    async def finish(self) -> None:
        if self._read() and not self._closed.is_set():
            self._read()
        if not self._closed.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closed.wait(), _STRAGGLER_SECONDS)

    def abandon(self) -> None:
        """Discard what comes later, but keep reading: a background child must not die of SIGPIPE."""
        self._read()
        self._writer = None

    def _read(self) -> bool:
        if self._closed.is_set():
            return False
        try:
            data = os.read(self._fd, self._read_bytes)
        except BlockingIOError:
            return False
        if not data:
            self._readers.remove(self._fd)
            os.close(self._fd)
            self._closed.set()
        elif self._writer:
            self._writer(data)
        if len(data) == _PIPE_BYTES == self._read_bytes:
            self._read_bytes = _READ_BYTES
            with suppress(AttributeError, OSError):
                fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, _READ_BYTES)
        return bool(data)
