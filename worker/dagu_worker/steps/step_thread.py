"""Keeping a step's blocking work off the event loop, and within its time."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import Self, TypeVar, TypeVarTuple

from dagu_worker.errors import StepError

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
Check = Callable[[], None]  # It raises once the step is stopped.
_TIMED_OUT = 124  # As for a step's own timeout.
_CLEAN_UP_SECONDS = 10


class _Stopped(BaseException):
    """No Exception, so that no library on the way out takes it for a fault in its input."""


class StepThread:
    """One step's own thread: in the loop's shared pool, a few long queries would hold up every run.

    Calls run in order and are never withdrawn, so clean-up always follows the call that a stop cut into.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "step")

    async def call(self, function: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        future = asyncio.wrap_future(self._thread.submit(function, *arguments))
        future.add_done_callback(lambda done: done.exception())  # After a stop, nobody else looks.
        return await asyncio.shield(future)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(wait=False)


async def stoppable(work: Callable[[*Arguments, Check], T], *arguments: *Arguments) -> T:
    """Run long blocking work, which calls its last argument often, in a thread of its own.

    A stop waits for the work to clean up, so that a retry does not meet it, but not for a disk that hangs.
    """
    stopped = threading.Event()

    def check() -> None:
        if stopped.is_set():
            raise _Stopped

    with StepThread() as thread:
        try:
            return await thread.call(lambda: work(*arguments, check))
        except asyncio.CancelledError:
            stopped.set()
            with suppress(TimeoutError):
                await asyncio.wait_for(thread.call(lambda: None), _CLEAN_UP_SECONDS)
            raise


@asynccontextmanager
async def time_limit(seconds: float) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(seconds or None) as deadline:
            yield
    except TimeoutError:
        if not deadline.expired():
            raise
        raise StepError(
            f'timed out after {seconds:g}s; "timeout" under "with" sets this limit', _TIMED_OUT
        ) from None
