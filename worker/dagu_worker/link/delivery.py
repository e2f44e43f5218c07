"""One attempt's status and logs, until the coordinator has all of them."""

import asyncio
from typing import Protocol

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol import status_parts
from dagu_worker.link.spool import LogStream, Spool

_UNHURRIED = 0.1  # Seconds. A run shorter than this reports once.
_SECONDS_PER_BYTE = 1e-6  # Full statuses are paced by size, or a long DAG would cost its square.
_SMALL_BYTES = 16 << 10  # A final status up to this size is sent whole, which spares the store a read.


class Sender(Protocol):
    """The outbox, as a delivery sees it."""

    spool: Spool

    def queue_status(self, delivery: "Delivery") -> None: ...

    def queue_log(self, stream: LogStream, delivery: "Delivery") -> None: ...

    def release(self, delivery: "Delivery") -> None: ...


class Delivery:
    def __init__(self, outbox: Sender, task: pb.Task) -> None:
        self.attempt_id, self.run_id, self.dag = task.attempt_id, task.run_id, ""
        self.status = pb.DAGRunStatus(state=pb.RUNNING)
        self.finished = False
        self.handlers_skipped = False
        self.final_acknowledged = False
        self.told_to_stop = False
        self.logs_stuck = False  # The coordinator cannot store logs, so the status does not wait.
        self.logs_lost = ""  # Why, if they could not be stored and nobody will keep them.
        self.variables_for_children: dict[str, dict[str, str]] = {}  # By the step that calls them.
        self.unshipped: set[LogStream] = set()
        self.streams: list[LogStream] = []
        self._outbox = outbox
        self._sequence = 0
        self._reported: dict[tuple[int, int], int] | None = None  # The hash of each part.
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

    def write_report(self, batch: pb.StatusBatch, *, changes: bool) -> int:
        """Returns its size. With `changes` it may build on the reports before, so each must be delivered."""
        size, is_final = self.status.ByteSize(), self.is_final
        if changes and self._reported is not None and not (is_final and size <= _SMALL_BYTES):
            report = batch.changes.add(status=status_parts.head_of(self.status))
            for field, position, data in status_parts.parts_of(self.status):
                if self._reported.get((field, position)) != hash(data):
                    self._reported[field, position] = hash(data)
                    report.parts.add(field=field, position=position, data=data)
        else:
            report = batch.reports.add(status=self.status)
            if not is_final:
                self._reported = {part[:2]: hash(part[2]) for part in status_parts.parts_of(self.status)}
        self._sequence += 1
        report.attempt_id, report.sequence = self.attempt_id, self._sequence
        report.handlers_skipped = self.handlers_skipped
        if not is_final:
            report.status.state = pb.RUNNING
        elif self.logs_lost and self.status.state != pb.FAILED:
            report.status.state, report.status.error = pb.FAILED, self.logs_lost
        self._not_before = asyncio.get_running_loop().time() + min(1.0, size * _SECONDS_PER_BYTE)
        return report.ByteSize()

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
