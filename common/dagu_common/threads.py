"""Calling what may hang for ever, such as a dead file server."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


async def in_own_thread(function: Callable[[], T], timeout: float | None = None) -> T:
    """Unlike one of a pool, its thread takes nobody's turn and does not keep the process from ending."""
    result: Future[T] = Future()
    result.set_running_or_notify_cancel()

    def call() -> None:
        try:
            result.set_result(function())
        except Exception as error:  # noqa: BLE001 - it goes to the caller
            result.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return await asyncio.wait_for(asyncio.wrap_future(result), timeout)
