"""Where steps wait for a person, a child or a distant time.

While other steps still run, they wait in place, and go on if what they wait for comes. Once nothing else is
left to do they are suspended, and the attempt ends.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dagu_common.proto import worker_pb2 as pb
from dagu_worker.concurrency import cancel_all
from dagu_worker.engine.graph import Graph
from dagu_worker.errors import SuspendedError
from dagu_worker.link.delivery import Delivery

T = TypeVar("T")
_ROOM_SECONDS = 0.05


class Parking:
    """Without a graph it never suspends: no later attempt could go on inside a handler or a `foreach`."""

    def __init__(
        self, delivery: Delivery, graph: Graph | None = None, made_room: Callable[[], None] = lambda: None
    ) -> None:
        self._delivery, self._graph, self._made_room = delivery, graph, made_room
        self._waking: set[asyncio.Task[object]] = set()

    async def park(self, status: pb.StepStatus, wake: Callable[[], Awaitable[T]]) -> T:
        """`status.wait` says what for. `wake` may be cancelled at any point, so it must change nothing."""
        status.state = pb.WAITING
        self._delivery.changed(urgent=True)
        if not self._graph:
            return await wake()
        waking: asyncio.Task[T] = asyncio.ensure_future(wake())
        self._waking.add(waking)
        self._graph.park()
        self._made_room()
        try:
            self.close_if_idle()
            await asyncio.wait([waking])
            while not waking.cancelled() and not self._graph.has_room:
                await asyncio.sleep(_ROOM_SECONDS)
        finally:
            self._graph.unpark()  # With no await since the look for room, so no other step has taken it.
            self._waking.discard(waking)
            await cancel_all([waking])
        if waking.cancelled():
            raise SuspendedError
        return waking.result()

    def close_if_idle(self) -> None:
        """A step that has woken is about to go on, so the attempt is not idle."""
        if self._graph and self._graph.is_idle and not any(each.done() for each in self._waking):
            for waking in self._waking:
                waking.cancel()
