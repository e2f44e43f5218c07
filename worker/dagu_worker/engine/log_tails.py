"""The end of a failed step's log, kept in its status for those who cannot read the worker's disk."""

from collections.abc import Mapping
from contextlib import suppress

from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.status import all_steps
from dagu_common.text import from_bytes
from dagu_worker.link.spool import LogStream
from dagu_worker.values.masking import Secrets

MAX_TAILS = 5
MAX_TAIL_BYTES = 2 << 10


class LogTails:
    def __init__(
        self, status: pb.DAGRunStatus, logs: Mapping[tuple[str, pb.StreamType], LogStream], secrets: Secrets
    ) -> None:
        self._status, self._logs, self._secrets = status, logs, secrets
        self._count = sum(bool(step.log_tail) for step in all_steps(status))  # From earlier attempts.

    def keep(self, step: pb.StepStatus, *, fails_run: bool) -> None:
        """The last place is held for a step that fails the run, however many were forgiven before it."""
        if self._count < (MAX_TAILS if fails_run else MAX_TAILS - 1):
            name = self._innermost(step).name
            step.log_tail = self._tail(name, pb.STDERR) or self._tail(name, pb.STDOUT)
            self._count += bool(step.log_tail)

    def _innermost(self, step: pb.StepStatus) -> pb.StepStatus:
        """A `foreach` prints only a summary. The cause is in the log of the body step that it blames."""
        body = (each for each in self._status.items if each.name.startswith(f"{step.name}["))
        blamed = [each for each in body if f'step "{each.name}" failed' in step.error]
        return max(blamed, key=lambda each: len(each.name), default=step)

    def _tail(self, name: str, kind: pb.StreamType) -> str:
        if log := self._logs.get((name, kind)):
            with suppress(UnavailableError):
                data = log.read(max(0, log.size - 2 * MAX_TAIL_BYTES), 2 * MAX_TAIL_BYTES)
                # Masked again, since a step can write to its log file directly.
                return last_lines(self._secrets.mask(from_bytes(data.replace(b"\0", b""))))
        return ""


def last_lines(text: str) -> str:
    """Valid Unicode within the limit. Only a last line that is too long by itself is cut."""
    data = text.rstrip().encode("utf-8", "replace")
    if len(data) > MAX_TAIL_BYTES:
        data = data[-MAX_TAIL_BYTES - 1 :].partition(b"\n")[2] or data[-MAX_TAIL_BYTES:]
    return data.decode(errors="ignore").lstrip("\r\n")
