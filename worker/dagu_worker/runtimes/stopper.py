"""Stopping a step's processes: the chosen signal, a grace period, then SIGKILL until none is left.

/proc is read only now, in a thread, and once for all the steps that are stopping at the time.
"""

import asyncio
import signal
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from dagu_worker.runtimes.process_table import ProcessTable
from dagu_worker.runtimes.process_tree import KILL_SECONDS, ProcessTree

_POLL_SECONDS = 0.05


class _Request(NamedTuple):
    tree: ProcessTree
    number: int
    nested: bool
    reached: Future[bool]


class Stopper:
    def __init__(self) -> None:
        # Its own thread, since steps can keep all of the loop's busy.
        self._thread = ThreadPoolExecutor(1, "stopper")
        self._requests: deque[_Request] = deque()

    async def stop(self, tree: ProcessTree, number: int, grace: float) -> None:
        """Being cancelled ends the grace, and never the killing."""
        with suppress(TimeoutError, asyncio.CancelledError):
            async with asyncio.timeout(grace):
                # A `dagu start` inside the step stops its own steps, each in the way that it asks for.
                await self._signal_and_wait(tree, number, nested=False)
                await self._signal_and_wait(tree, number, nested=True)
        deadline = time.monotonic() + KILL_SECONDS
        while True:
            with suppress(asyncio.CancelledError):
                if not await self._signal(tree, signal.SIGKILL, nested=True) or time.monotonic() > deadline:
                    return

    def close(self) -> None:
        self._thread.shutdown(wait=False)

    async def _signal_and_wait(self, tree: ProcessTree, number: int, *, nested: bool) -> None:
        """The signal is sent once, so that it spares the commands which a clean-up runs."""
        alive = await self._signal(tree, number, nested=nested)
        while alive and await self._signal(tree, 0, nested=nested):
            await asyncio.sleep(_POLL_SECONDS)

    async def _signal(self, tree: ProcessTree, number: int, *, nested: bool) -> bool:
        request = _Request(tree, number, nested, Future())
        request.reached.set_running_or_notify_cancel()  # From here on it cannot be cancelled.
        self._requests.append(request)
        self._thread.submit(self._serve)
        return await asyncio.wrap_future(request.reached)

    def _serve(self) -> None:
        requests = [self._requests.popleft() for _ in range(len(self._requests))]
        if not requests:
            return
        try:
            table = ProcessTable(min(each.tree.since for each in requests))
            reached = [each.tree.signal(table, each.number, nested=each.nested) for each in requests]
        except Exception as error:  # noqa: BLE001 - the steps that wait must hear of it
            for request in requests:
                request.reached.set_exception(error)
        else:
            for request, answer in zip(requests, reached, strict=True):
                request.reached.set_result(answer)
