"""Spans on their way to collectors, for all the runs of one process.

What always holds:
- Adding a span never waits and never fails. One that finds no room is dropped, and the log says so.
- Each collector has a queue and a task of its own, so one that hangs holds up no other.
"""

import asyncio
import importlib
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from dagu_common import logfmt
from dagu_common.errors import DaguError, UnavailableError
from dagu_worker.concurrency import cancel_all
from dagu_worker.steps.shared_objects import SharedObjects
from dagu_worker.tracing.records import Collector, Span

MAX_BYTES = 32 << 20
MAX_COLLECTOR_BYTES = 8 << 20
MAX_COLLECTORS = 64
_BATCH_BYTES = 1 << 20  # Collectors take 4 MiB.
_GATHER_SECONDS = 1
_RETRY_SECONDS = (1, 5)
_FLUSH_SECONDS = 3
_QUIET_SECONDS = 60


@dataclass
class _Queue:
    spans: deque[Span] = field(default_factory=deque)
    size: int = 0  # With the batch that is being sent.

    def take_batch(self) -> tuple[list[Span], int]:
        batch, size = [], 0
        while self.spans and size < _BATCH_BYTES:
            batch.append(self.spans.popleft())
            size += batch[-1].size
        return batch, size


class Exporter:
    def __init__(self, _: SharedObjects) -> None:
        self._queues: dict[Collector, _Queue] = {}
        self._senders: set[asyncio.Task[None]] = set()
        self._closing = asyncio.Event()
        self._complained: dict[str, float] = {}

    @property
    def size(self) -> int:
        return sum(queue.size for queue in self._queues.values())

    def add(self, collector: Collector, span: Span) -> None:
        queue, size = self._queues.get(collector), span.size
        is_full = queue.size + size > MAX_COLLECTOR_BYTES if queue else len(self._queues) >= MAX_COLLECTORS
        if is_full or self.size + size > MAX_BYTES:
            self._complain(collector, "too many are waiting to be sent")
            return
        if queue is None:
            queue = self._queues[collector] = _Queue()
            self._senders.add(sender := asyncio.create_task(self._drain(collector, queue)))
            sender.add_done_callback(self._senders.discard)
        queue.spans.append(span)
        queue.size += size

    async def close(self) -> None:
        self._closing.set()
        if self._senders:
            await asyncio.wait(self._senders, timeout=_FLUSH_SECONDS)
        for collector in self._queues:
            self._complain(collector, f"it did not take them within {_FLUSH_SECONDS}s of this process's end")
        await cancel_all(list(self._senders))

    async def _drain(self, collector: Collector, queue: _Queue) -> None:
        try:
            # The libraries take long enough to import to delay heartbeats.
            await asyncio.to_thread(importlib.import_module, "dagu_worker.tracing.otlp")
            while queue.spans:
                if queue.size < _BATCH_BYTES:
                    await self._pause(_GATHER_SECONDS)
                batch, size = queue.take_batch()
                try:
                    await self._deliver(collector, batch)
                except DaguError as error:
                    self._complain(collector, str(error))
                queue.size -= size
        except Exception as error:  # noqa: BLE001 - nothing that goes wrong in tracing may reach a run
            self._complain(
                collector, f"internal error: {type(error).__name__}"
            )  # Its text may quote a header.
        finally:
            del self._queues[collector]

    async def _deliver(self, collector: Collector, batch: list[Span]) -> None:
        from dagu_worker.tracing import otlp

        request = await asyncio.to_thread(otlp.encode, batch)
        for seconds in _RETRY_SECONDS:
            if self._closing.is_set():
                break
            with suppress(UnavailableError):
                return await otlp.send(collector, request)
            await self._pause(seconds)
        return await otlp.send(collector, request)

    async def _pause(self, seconds: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._closing.wait(), seconds)

    def _complain(self, collector: Collector, reason: str) -> None:
        now = time.monotonic()
        self._complained = {name: at for name, at in self._complained.items() if now - at < _QUIET_SECONDS}
        if collector.label not in self._complained and len(self._complained) < MAX_COLLECTORS:
            self._complained[collector.label] = now
            logfmt.warning("Spans are being dropped", collector=collector.label, reason=reason)
