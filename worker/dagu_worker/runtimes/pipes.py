"""Reading a process's output without ever blocking on it."""

import asyncio
import fcntl
import os
from collections.abc import Callable
from contextlib import suppress

from dagu_worker.runtimes.fd_watcher import FdWatcher

Writer = Callable[[bytes], None]

_READ_BYTES = 1 << 20
_PIPE_BYTES = 64 << 10
_STRAGGLER_SECONDS = 0.2  # For a helper such as `exec > >(tee log)` to write its last lines.


class Pipe:
    def __init__(self, watcher: FdWatcher, writer: Writer) -> None:
        self._fd, self.write_end = os.pipe()
        self._watcher = watcher
        self._writer: Writer | None = writer
        self._read_bytes = _PIPE_BYTES
        self._closed = asyncio.Event()

    def listen(self) -> None:
        os.close(self.write_end)
        os.set_blocking(self._fd, False)
        self._watcher.add(self._fd, self._read)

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
            self._watcher.remove(self._fd)
            os.close(self._fd)
            self._closed.set()
        elif self._writer:
            self._writer(data)
        if len(data) == _PIPE_BYTES == self._read_bytes:
            self._read_bytes = _READ_BYTES
            with suppress(AttributeError, OSError):
                fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, _READ_BYTES)
        return bool(data)
