"""One step process, in its own session.

It ends when the process exits, not when its pipes close. Cancelling the caller stops it, along with
everything else that its step has started. Cancelling again ends the grace.
"""

import asyncio
import fcntl
import os
import signal
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from dagu_common.errors import explain
from dagu_worker.engine.resources import Host
from dagu_worker.errors import StartError
from dagu_worker.runtimes.fd_watcher import Readers
from dagu_worker.runtimes.process_table import MARKS_VARIABLE, marking
from dagu_worker.runtimes.process_tree import ProcessTree

Writer = Callable[[bytes], None]
_READ_BYTES = 1 << 20
_PIPE_BYTES = 64 << 10
_REAP_SECONDS = 1
_STRAGGLER_SECONDS = 0.2  # For a helper such as `exec > >(tee log)` to write its last lines.


@dataclass(frozen=True)
class Stopping:
    signal: signal.Signals
    grace: Callable[[], float]  # Seconds, asked for when the time comes.
    tree: ProcessTree | None = None  # Shared by a step's commands. Outside a step, each has its own.

    async def stop(self, host: Host) -> None:
        if self.tree and host.guard.watches(self.tree):
            await host.stopper.stop(self.tree, self.signal, self.grace())
            self.release(host)

    def release(self, host: Host) -> None:
        """What is still running now outlives the step, and the worker too."""
        if self.tree:
            host.guard.forget(self.tree)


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
    tree = stopping.tree or ProcessTree()
    pipes: list[_Pipe] = []
    try:
        try:
            pipes.extend(_Pipe(host.readers, writer) for writer in (stdout, stderr) if writer)
            process = _start(argv, env, cwd, pipes, host, tree)
        except (OSError, ValueError) as error:
            reason = explain(error) if isinstance(error, OSError) else str(error)
            raise StartError(f"cannot start {argv[0]}: {reason.removeprefix(f'{argv[0]}: ')}") from None
        finally:
            for pipe in pipes:
                pipe.listen()
        await _wait(process, pipes, host, tree, stopping)
        return process.returncode
    finally:
        if not stopping.tree:
            host.guard.forget(tree)
        for pipe in pipes:
            pipe.abandon()


def _start(
    argv: Sequence[str], env: Mapping[str, str], cwd: str, pipes: list["_Pipe"], host: Host, tree: ProcessTree
) -> subprocess.Popen[bytes]:
    marks = f"{host.environ.get(MARKS_VARIABLE, '')} {tree.mark}".lstrip()
    host.guard.watch(tree, 0)  # The worker may die before it learns the pid.
    with marking(tree.mark):
        # These arguments keep Popen on vfork, which is safe beside gRPC's threads; a real fork is not.
        process = subprocess.Popen(
            argv,
            stdin=host.empty_input,
            stdout=pipes[0].write_end,
            stderr=pipes[-1].write_end,
            cwd=cwd,
            env={**env, MARKS_VARIABLE: marks},
            start_new_session=True,
        )
    tree.leader = process.pid
    host.guard.watch(tree, process.pid)
    return process


async def _wait(
    process: subprocess.Popen[bytes], pipes: list["_Pipe"], host: Host, tree: ProcessTree, stopping: Stopping
) -> None:
    exited = asyncio.Event()

    def reaped() -> None:
        if host.guard.watches(tree):
            host.guard.watch(tree, 0)
        exited.set()

    _on_exit(host.readers, process, reaped)
    try:
        await exited.wait()
        tree.leader = 0
        for pipe in pipes:
            await pipe.finish()
    except asyncio.CancelledError:
        await replace(stopping, tree=tree).stop(host)
        with suppress(TimeoutError, asyncio.CancelledError):
            await asyncio.wait_for(exited.wait(), _REAP_SECONDS)
        raise


def _on_exit(readers: Readers, process: subprocess.Popen[bytes], reaped: Callable[[], None]) -> None:
    def reap() -> None:
        readers.remove(pidfd)
        os.close(pidfd)
        process.wait()
        reaped()

    def wait_in_thread() -> None:
        process.wait()
        readers.loop.call_soon_threadsafe(reaped)

    try:
        pidfd = os.pidfd_open(process.pid)
    except (AttributeError, OSError):  # macOS, and Linux before 5.3.
        threading.Thread(target=wait_in_thread, daemon=True).start()
    else:
        readers.add(pidfd, reap)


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
