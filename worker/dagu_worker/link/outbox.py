"""Status and logs on their way to one store. Nothing leaves here until it is acknowledged.

Each batch is whatever gathered while the previous one was in flight. An attempt's final status
waits for its logs, so a run that shows as finished has all of them.
"""

import asyncio
from collections.abc import Callable

from dagu_common import logfmt
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import BATCH_BYTES, CHUNK_BYTES, Connection
from dagu_common.protocol.status import add_warning
from dagu_worker.link.spool import LogStream, Spool

_UNHURRIED = 0.1  # Seconds. A run shorter than this reports once.
_SECONDS_PER_BYTE = 1e-6  # Full statuses are paced by size, or a long DAG would cost its square.


class Delivery:
    """One attempt's side of the outbox."""

    def __init__(self, outbox: "Outbox", task: pb.Task) -> None:
        self.attempt_id, self.run_id, self.dag = task.attempt_id, task.run_id, ""
        self.status = pb.DAGRunStatus(state=pb.RUNNING)
        self.finished = False
        self.final_acknowledged = False
        self.told_to_stop = False
        self.logs_stuck = False  # The coordinator cannot store logs, so the status does not wait.
        self.logs_lost = ""  # Why, if they could not be stored and nobody will keep them.
        self.variables_for_children: dict[str, dict[str, str]] = {}  # By the step that calls them.
        self.unshipped: set[LogStream] = set()
        self.streams: list[LogStream] = []
        self._outbox = outbox
        self._sequence = 0
        self._not_before = 0.0
        self._timer: asyncio.TimerHandle | None = None

    def open_log(self, step: str, kind: pb.StreamType) -> LogStream:
        self.streams.append(LogStream(self._outbox.spool, step, kind, self._log_grew))
        return self.streams[-1]

    def changed(self, *, urgent: bool = False) -> None:
        loop = asyncio.get_running_loop()
        when = max(self._not_before, loop.time() + (0 if urgent else _UNHURRIED))
        if self._timer is None or when < self._timer.when():
            self._cancel_timer()
            self._timer = loop.call_at(when, self._report_now)

    def finish(self) -> None:
        self.finished = True
        if self.is_final:
            self._report_now()
        else:
            self.changed()

    @property
    def is_final(self) -> bool:
        return self.finished and (self.logs_stuck or not self.unshipped)

    def write_report(self, report: pb.StatusReport) -> int:
        self._sequence += 1
        report.attempt_id, report.sequence = self.attempt_id, self._sequence
        report.status.CopyFrom(self.status)
        if not self.is_final:
            report.status.state = pb.RUNNING
        elif self.logs_lost and self.status.state != pb.FAILED:
            report.status.state, report.status.error = pb.FAILED, self.logs_lost
        size = report.ByteSize()
        self._not_before = asyncio.get_running_loop().time() + min(1.0, size * _SECONDS_PER_BYTE)
        return size

    def settle(self) -> None:
        """Take the next step after an acknowledgement."""
        if self.final_acknowledged and not self.unshipped:
            self._cancel_timer()
            for stream in self.streams:
                stream.remove()
            self._outbox.release(self)
        elif self.is_final and not self.final_acknowledged:
            self._report_now()

    def _log_grew(self, stream: LogStream) -> None:
        self.unshipped.add(stream)
        self._outbox.queue_log(stream, self)

    def _report_now(self) -> None:
        self._cancel_timer()
        self._outbox.queue_status(self)

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None


# By attempt, step and stream type: the stream, its attempt, and whether its last byte went.
_Sent = dict[tuple[int, str, int], tuple[LogStream, Delivery, bool]]


class Outbox:
    """Only a worker that outlives its runs `keeps_logs` which cannot be stored. Any other fails the run."""

    def __init__(
        self, spool: Spool, instance: str, released: Callable[[], None], *, keeps_logs: bool
    ) -> None:
        self._keeps_logs = keeps_logs
        self.spool = spool
        self.held: dict[int, Delivery] = {}
        self._instance, self._released = instance, released
        self._statuses: dict[Delivery, None] = {}
        self._logs: dict[LogStream, Delivery] = {}
        self._status_waiting, self._logs_waiting = asyncio.Event(), asyncio.Event()

    def hold(self, task: pb.Task) -> Delivery:
        self.held[task.attempt_id] = Delivery(self, task)
        return self.held[task.attempt_id]

    def release(self, delivery: Delivery) -> None:
        self.held.pop(delivery.attempt_id, None)
        self._statuses.pop(delivery, None)
        self._released()

    def queue_status(self, delivery: Delivery) -> None:
        self._statuses[delivery] = None
        self._status_waiting.set()

    def queue_log(self, stream: LogStream, delivery: Delivery) -> None:
        self._logs[stream] = delivery
        self._logs_waiting.set()

    async def send_statuses(self, connection: Connection, fenced: Callable[[int], None]) -> None:
        # The previous connection may have died with a batch in flight.
        self._statuses = {each: None for each in self.held.values() if not each.final_acknowledged}
        while True:
            while not self._statuses:
                self._status_waiting.clear()
                await self._status_waiting.wait()
            batch, size, finals = pb.StatusBatch(instance=self._instance), 0, []
            while self._statuses and size < BATCH_BYTES // 4:
                delivery = next(iter(self._statuses))
                del self._statuses[delivery]
                size += delivery.write_report(batch.reports.add())
                if delivery.is_final:
                    finals.append(delivery)
            for attempt_id in (await connection.report(batch)).fenced:
                fenced(attempt_id)
            for delivery in finals:
                delivery.final_acknowledged = True
                delivery.settle()

    async def send_logs(self, connection: Connection, fail: Callable[[int, str], None]) -> None:
        self._logs = {stream: each for each in self.held.values() for stream in each.unshipped}
        while True:
            while not self._logs:
                self._logs_waiting.clear()
                await self._logs_waiting.wait()
            batch, sent = self._next_log_batch()
            acks = (await connection.ship(batch)).acks
            for ack in acks:
                stream, delivery, final = sent[ack.attempt_id, ack.step_name, ack.stream_type]
                if ack.error and not self._keeps_logs:
                    if not delivery.logs_lost:
                        fail(ack.attempt_id, ack.error)
                    delivery.logs_lost, ack.error, ack.refused = ack.error, "", True
                self._acknowledged(ack, stream, delivery, final)
            if error := next((ack.error for ack in acks if ack.error), None):
                logfmt.error("The coordinator cannot store logs; keeping them", reason=error)
                await asyncio.sleep(2)

    def _next_log_batch(self) -> tuple[pb.LogBatch, _Sent]:
        batch, room = pb.LogBatch(instance=self._instance), BATCH_BYTES
        sent: _Sent = {}
        # Streams take turns, so that one flood cannot hold back the others.
        while self._logs and room > 0 and len(sent) < 256:
            stream = next(iter(self._logs))
            delivery = self._logs.pop(stream)
            data = stream.read(stream.stored, max(room, CHUNK_BYTES))
            room -= len(data)
            for start in range(0, len(data) or 1, CHUNK_BYTES):
                stream.sequence += 1
                chunk = batch.chunks.add(
                    dag_name=delivery.dag,
                    dag_run_id=delivery.run_id,
                    attempt_id=delivery.attempt_id,
                    step_name=stream.step,
                    stream_type=stream.kind,
                    sequence=stream.sequence,
                    offset=stream.stored + start,
                    data=data[start : start + CHUNK_BYTES],
                )
            chunk.final = stream.closed and stream.stored + len(data) == stream.size
            sent[delivery.attempt_id, stream.step, stream.kind] = (stream, delivery, chunk.final)
        return batch, sent

    def _acknowledged(self, ack: pb.LogAck, stream: LogStream, delivery: Delivery, final: bool) -> None:
        delivery.logs_stuck = bool(ack.error)
        if not ack.error:
            stream.acknowledge(stream.size if ack.refused else ack.stored)
        elif not delivery.final_acknowledged:
            add_warning(delivery.status, f"its worker had to hold its logs back: {ack.error}")
            delivery.changed()
        if ack.error or stream.stored < stream.size:
            self.queue_log(stream, delivery)
        elif stream.closed and (final or ack.refused):
            delivery.unshipped.discard(stream)
            self._logs.pop(stream, None)
        delivery.settle()
