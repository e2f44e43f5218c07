"""What the steps of one attempt share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.status import add_warning
from dagu_common.text import shorten
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.step import Step
from dagu_worker.engine.log_tails import LogTails
from dagu_worker.engine.resources import Resources
from dagu_worker.engine.run_container import RunContainer
from dagu_worker.errors import StepError
from dagu_worker.files.artifacts import Artifacts
from dagu_worker.files.run_files import RunFiles
from dagu_worker.link.child_calls import ChildCalls
from dagu_worker.link.claim_calls import ClaimCalls
from dagu_worker.link.delivery import Delivery
from dagu_worker.link.link import Link
from dagu_worker.link.spool import LogStream
from dagu_worker.link.state_calls import StateCalls
from dagu_worker.steps.shared_objects import SharedObjects
from dagu_worker.tracing.run_trace import RunTrace
from dagu_worker.values.masking import Secrets
from dagu_worker.values.outputs import Output

MAX_OUTPUT_BYTES = 8 << 20  # With the next two, this keeps a status within one message.
MAX_ERROR_BYTES = 500
MAX_ITEM_STATUSES = 2000


@dataclass
class Run:
    resources: Resources
    task: pb.Task
    dag: Dag
    link: Link
    delivery: Delivery
    lapse: Callable[[], None]  # End the attempt at once, because its lease has run out.
    files: RunFiles | None = None
    own_container: RunContainer | None = None
    trace: RunTrace | None = None
    secrets: Secrets = field(default_factory=Secrets)
    logs: dict[tuple[str, pb.StreamType], LogStream] = field(default_factory=dict)
    outer_rounds: dict[str, int] = field(default_factory=dict)  # For body steps of a repeated `foreach`.
    _items: dict[str, pb.StepStatus] = field(default_factory=dict)
    _output_bytes: int = 0

    @property
    def shared(self) -> SharedObjects:
        return self.resources.shared

    @property
    def artifacts(self) -> Artifacts:
        assert self.files and self.files.artifacts, "the loader turns them on for a step that uses them"
        return self.files.artifacts

    @cached_property
    def children(self) -> ChildCalls:
        return ChildCalls(self.link, self.delivery)

    @cached_property
    def state(self) -> StateCalls:
        return StateCalls(self.link, self.task.attempt_id)

    @cached_property
    def claims(self) -> ClaimCalls:
        return ClaimCalls(self.link, self.task.attempt_id)

    @cached_property
    def push_backs(self) -> list[tuple[pb.Answer, Step, set[str]]]:
        """Each with the step that was pushed back, and the names of those that run again for it."""
        pushed = {each.step for each in self.task.push_backs}
        steps = {
            step.name: (step, self.dag.rewound_by(step)) for step in self.dag.steps if step.name in pushed
        }
        return [(each, *steps[each.step]) for each in self.task.push_backs]

    @cached_property
    def tails(self) -> LogTails:
        return LogTails(self.delivery.status, self.logs, self.secrets)

    async def container(self) -> object:
        assert self.own_container, "only a step of a DAG that has one asks"
        return await self.own_container.open()

    @cached_property
    def mentions_own_files(self) -> bool:
        """Log and output files appear with their first byte, unless the workflow may open them sooner."""
        text = (self.task.definition.source + self.task.definition.base).lower()
        names = ("log_file", "stdout_file", "stderr_file", "output_file", "log_path")
        return any(name in text for name in names)

    def round_of(self, status: pb.StepStatus) -> int:
        """A number that differs for each repetition of a step, or of a `foreach` around it."""
        return (self.outer_rounds.get(status.name, 0) * 65_599 + status.executions) % 2**32

    def explain(self, error: object) -> str:
        """An error as it may be stored. A long one keeps its end, where a child's cause is."""
        text = shorten(self.secrets.mask(str(error)), 1 << 20)
        data = text.encode()
        if len(data) <= MAX_ERROR_BYTES:
            return text
        half = MAX_ERROR_BYTES // 2
        return shorten(text, half) + data[3 - half :].decode(errors="ignore")

    def warn(self, text: str) -> None:
        add_warning(self.delivery.status, self.secrets.mask(text))

    def seal(self, outputs: list[Output]) -> list[pb.Value]:
        secrets = self.secrets
        values = [
            secrets.seal(shorten(secrets.mask(each.name), 255), each.text, each.kind) for each in outputs
        ]
        self.count_outputs(values)
        return values

    def count_outputs(self, values: list[pb.Value]) -> None:
        size = sum(value.ByteSize() + 8 for value in values)
        if self._output_bytes + size > MAX_OUTPUT_BYTES:
            raise StepError("the outputs of this run are larger than the limit of 8 MiB")
        self._output_bytes += size

    def log(self, step: str, kind: pb.StreamType) -> LogStream:
        """A step's log. The body of a `foreach` that is retried carries on in the same one."""
        if (step, kind) in self.logs:
            self.logs[step, kind].reopen()
        else:
            self.logs[step, kind] = self.delivery.open_log(step, kind)
        return self.logs[step, kind]

    def item_status(self, name: str) -> pb.StepStatus:
        """The status of a `foreach` body step. Past a limit it is kept only while it is needed."""
        if name not in self._items and len(self._items) < MAX_ITEM_STATUSES:
            self._items[name] = self.delivery.status.items.add()
        status = self._items.get(name, pb.StepStatus())
        status.Clear()
        status.name = name
        return status
