"""Keeping a step's blocking work off the event loop, and within its time."""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from typing import Self, TypeVar, TypeVarTuple

from dagu_worker.errors import StepError

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
_TIMED_OUT = 124  # As for a step's own timeout.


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
