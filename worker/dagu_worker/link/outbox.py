"""Status and logs on their way to one store. Nothing leaves here until it is acknowledged.

Each batch is whatever gathered while the previous one was in flight. An attempt's final status
waits for its logs, so a run that shows as finished has all of them.
"""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from dagu_common import logfmt
from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import CHUNK_BYTES, Connection
from dagu_common.protocol.status import add_warning
from dagu_worker.link.delivery import Delivery
from dagu_worker.link.spool import LogStream, Spool
from dagu_worker.link.transfers import MessageSize, Upload

# By attempt, step and stream type: the stream, its attempt, and whether its last byte went.
_Sent = dict[tuple[int, str, int], tuple[LogStream, Delivery, bool]]


_CHUNK_OVERHEAD = 300  # Its names and numbers, apart from the step's.


@dataclass
class _InFlight:
    batch: pb.StatusBatch
    finals: list[Delivery]
    upload: Upload | None = None


class Outbox:
    """Only a worker that outlives its runs `keeps_logs` which cannot be stored. Any other fails the run."""

    def __init__(
        self, spool: Spool, instance: str, released: Callable[[], None], *, keeps_logs: bool
    ) -> None:
        self._keeps_logs = keeps_logs
        self.spool, self.message_size = spool, MessageSize()
        self.takes_pieces = False  # Whether the coordinator does.
        self._in_flight: _InFlight | None = None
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
        """A batch that an earlier connection left unacknowledged goes first, since later ones build on it."""
        while True:
            while not self._statuses and not self._in_flight:
                self._status_waiting.clear()
                await self._status_waiting.wait()
            sending = self._in_flight = self._in_flight or self._next_status_batch()
            for attempt_id in await self._report(connection, sending):
                fenced(attempt_id)
            self._in_flight = None
            for delivery in sending.finals:
                delivery.final_acknowledged = True
                delivery.settle()

    async def send_logs(self, connection: Connection, fail: Callable[[int, str], None]) -> None:
        self._logs = {stream: each for each in self.held.values() for stream in each.unshipped}
        while True:
            while not self._logs:
                self._logs_waiting.clear()
                await self._logs_waiting.wait()
            batch, sent = self._next_log_batch()
            with self.message_size.trying(batch.ByteSize()):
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

    def _next_status_batch(self) -> _InFlight:
        batch, room, finals = pb.StatusBatch(instance=self._instance), self.message_size.limit // 2, []
        while self._statuses and room > 0:
            delivery = next(iter(self._statuses))
            del self._statuses[delivery]
            room -= delivery.write_report(batch, changes=self.takes_pieces)
            if delivery.is_final:
                finals.append(delivery)
        return _InFlight(batch, finals)

    async def _report(self, connection: Connection, sending: _InFlight) -> Sequence[int]:
        batch, size = sending.batch, self.message_size
        if sending.upload or (self.takes_pieces and batch.ByteSize() > size.limit):
            sending.upload = sending.upload or Upload(batch.SerializeToString())
            batch = pb.StatusBatch(
                instance=self._instance, upload=await sending.upload.finish(connection, size)
            )
        with size.trying(batch.ByteSize()):
            acks = await connection.report(batch)
        if (batch.changes or batch.upload) and not acks.complete:
            if sending.upload:
                sending.upload.restart()
            raise UnavailableError("the coordinator passed over part of a status")
        return acks.fenced

    def _next_log_batch(self) -> tuple[pb.LogBatch, _Sent]:
        batch, room = pb.LogBatch(instance=self._instance), self.message_size.limit
        sent: _Sent = {}
        # Streams take turns, so that one flood cannot hold back the others.
        while self._logs and room > 0 and len(sent) < 256:
            stream = next(iter(self._logs))
            delivery = self._logs.pop(stream)
            data = stream.read(stream.stored, max(room, 1024))
            room -= len(data) + (len(stream.step.encode()) + _CHUNK_OVERHEAD) * (len(data) // CHUNK_BYTES + 1)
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
