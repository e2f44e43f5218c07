"""Doing one thing for each of many items, a few at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from dagu_worker.errors import StepError

MAX_ITEMS = 10_000
T = TypeVar("T")
R = TypeVar("R")


async def fan_out(items: Sequence[T], limit: int, work: Callable[[T], Awaitable[R]]) -> list[R]:
    """The results, in the order of the items."""
    if not items:
        return []
    results: dict[int, R] = {}
    pending = enumerate(items)

    async def take_turns() -> None:
        for index, item in pending:
            results[index] = await work(item)
            await asyncio.sleep(0)

    tasks = [asyncio.create_task(take_turns()) for _ in range(min(limit, len(items)))]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
        for task in done:
            task.result()
    finally:
        await cancel_all(tasks)
    return [results[index] for index in range(len(items))]


def check_count(items: Sequence[object]) -> None:
    if len(items) > MAX_ITEMS:
        raise StepError(f"there are {len(items):,} items, more than the limit of {MAX_ITEMS:,}")


async def cancel_all(tasks: Sequence[asyncio.Task[object]]) -> None:
    """Cancel tasks and see them out. Being cancelled again meanwhile hurries them, but still waits."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        try:
            await asyncio.wait(pending)
        except asyncio.CancelledError:
            continue
