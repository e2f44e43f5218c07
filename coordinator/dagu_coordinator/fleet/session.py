"""One worker's session: the orders that are waiting to go down it."""

import asyncio
from collections import deque

from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import INLINE_BYTES
from dagu_coordinator.store.workers import Worker

_ORDERS_BYTES = 4 * INLINE_BYTES  # Each message carries the latest confirmation, which must not wait long.


class Session:
    def __init__(self, worker: Worker, *, downloads: bool) -> None:
        self._downloads = downloads
        self.worker, self.token = worker, worker.session or ""
        self.heard = False
        self.sequence = 0  # Of the latest heartbeat.
        self._confirmed = 0
        self.closed = False
        self.missing: set[int] = set()  # Assigned to the worker, and not in its hello.
        self._tasks: deque[pb.Task] = deque()
        self._stops: list[pb.Stop] = []
        self._stops_sent: dict[int, int] = {}
        self._waiting = asyncio.Event()

    def send(self, task: pb.Task | None = None) -> None:
        """Without a task, this is the answer to a heartbeat."""
        if task and self._downloads and (size := task.ByteSize()) > INLINE_BYTES:
            task = pb.Task(
                attempt_id=task.attempt_id, run_id=task.run_id, root_run_id=task.root_run_id, size=size
            )
        if task:
            self._tasks.append(task)
        self._waiting.set()

    def confirm(self, sequence: int) -> None:
        """The store has this heartbeat."""
        if sequence > self._confirmed:
            self._confirmed = sequence
            self._waiting.set()

    def send_stops(self, requests: list[tuple[int, pb.Stop]]) -> None:
        fresh = [stop for count, stop in requests if count > self._stops_sent.get(stop.attempt_id, 0)]
        self._stops_sent = {stop.attempt_id: count for count, stop in requests}
        if fresh:
            self._stops += fresh
            self._waiting.set()

    def close(self) -> None:
        self.closed = True
        self._waiting.set()

    async def next_orders(self) -> pb.Orders:
        await self._waiting.wait()
        if self.closed:
            raise UnavailableError("the coordinator closed the session")
        orders, size = pb.Orders(confirmed=self._confirmed), 0
        while self._tasks and (not size or size + self._tasks[0].ByteSize() < _ORDERS_BYTES):
            size += self._tasks[0].ByteSize()
            orders.tasks.append(self._tasks.popleft())
        if not self._tasks:  # A stop must not overtake its task.
            orders.stops.extend(self._stops)
            self._stops.clear()
            self._waiting.clear()
        return orders
