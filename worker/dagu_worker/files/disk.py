"""Threads for work on many files, apart from those that steps use."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_THREADS = 2


class Disk:
    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(_THREADS, "files")

    async def call(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """A stop waits for a call that has begun, or it could write into a folder that is being removed."""
        work = self._threads.submit(function, *arguments)
        future = asyncio.wrap_future(work)
        future.add_done_callback(lambda done: done.cancelled() or done.exception())  # Nobody else may look.
        try:
            return await asyncio.shield(future)
        except asyncio.CancelledError:
            while not work.cancel() and not future.done():
                with suppress(asyncio.CancelledError):
                    await asyncio.wait([future])
            raise

    def close(self) -> None:
        self._threads.shutdown()
