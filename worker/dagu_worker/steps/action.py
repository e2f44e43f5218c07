"""Declaring an action, and what it is given to work with."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, get_type_hints

from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.fields import Node, parse
from dagu_common.workflow.references import Scope
from dagu_common.workflow.step import Step
from dagu_worker.files.artifacts import Artifacts
from dagu_worker.link.child_calls import ChildCalls
from dagu_worker.link.delivery import Delivery
from dagu_worker.link.spool import LogStream
from dagu_worker.link.state_calls import StateCalls
from dagu_worker.steps.shared_objects import SharedObjects
from dagu_worker.values.environment import Environment
from dagu_worker.values.masking import Secrets
from dagu_worker.values.output_stream import OutputStream
from dagu_worker.values.outputs import Output

OptionsT = TypeVar("OptionsT", bound=Node)


class RunContext(Protocol):
    """The attempt that a step is part of."""

    task: pb.Task
    dag: Dag
    secrets: Secrets
    delivery: Delivery
    logs: dict[tuple[str, pb.StreamType], LogStream]

    @property
    def shared(self) -> SharedObjects: ...

    @property
    def children(self) -> ChildCalls: ...

    @property
    def artifacts(self) -> Artifacts: ...

    @property
    def state(self) -> StateCalls: ...

    async def container(self) -> Any:
        """The one that the run's steps share, as `elsewhere/in_container.py` opened it."""

    def warn(self, text: str) -> None: ...

    def round_of(self, status: pb.StepStatus) -> int: ...


class Pauses(Protocol):
    """How a step waits so that its worker can be freed. Either may raise SuspendedError."""

    resumed: pb.Wait | None  # What it was waiting for when an earlier attempt ended.

    def frees_worker(self, milliseconds: int, *, by_default: bool) -> bool: ...

    async def until(self, kind: pb.Wait.Kind, end: int) -> None: ...

    async def park(self, kind: pb.Wait.Kind, wake: Callable[[], Awaitable[None]]) -> None: ...


class BodyResult(NamedTuple):
    error: str | None  # Why it failed, if it did.
    scope: Scope  # It sees what the body's steps left.


# Runs steps inside another: given that one's status, the number of its item, the steps and their environment.
RunBody = Callable[[pb.StepStatus, int, Sequence[Step], Environment], Awaitable[BodyResult]]


@dataclass
class StepContext:
    """One execution of one step."""

    run: RunContext
    step: Step
    status: pb.StepStatus
    environment: Environment
    stdout: OutputStream
    stderr: OutputStream  # The same object as stdout when logs are merged.
    run_body: RunBody
    pauses: Pauses
    outputs: list[Output] = field(default_factory=list)
    partial: bool = False  # Set to end as partially succeeded.

    def publish(self, name: str, data: Any) -> None:
        """Offer JSON data to later steps and to a parent run."""
        self.outputs.append(Output(pb.Value.PUBLISHED, name, to_json(data)))


RunAction = Callable[[StepContext, OptionsT], Awaitable[None]]


@dataclass(frozen=True)
class Action(Generic[OptionsT]):
    name: str
    options: type[OptionsT]
    run: RunAction[OptionsT]
    unexpanded: tuple[str, ...]
    classic: bool
    extra: str

    @cached_property
    def defaults(self) -> OptionsT:
        return parse(self.options, {})


def action(
    name: str, *, unexpanded: tuple[str, ...] = (), classic: bool = False, extra: str = ""
) -> Callable[[RunAction[OptionsT]], Action[OptionsT]]:
    """Declare a function as an action. It raises a DaguError to fail its step, and is cancelled to stop it.

    The type of its last parameter declares the keys of `with`. Their docstrings, and its own, are the
    reference docs. References are expanded before it sees them, except under the keys in `unexpanded`.
    An action that first-generation files had is `classic`: there, backticks in its options run.
    Its `extra` is imported before it runs. A name such as `redis.*` stands for the rest of its family.
    """

    def declare(run: RunAction[OptionsT]) -> Action[OptionsT]:
        *_, options = (kind for parameter, kind in get_type_hints(run).items() if parameter != "return")
        return Action(name, options, run, unexpanded, classic, extra)

    return declare


class NoOptions(Node):
    pass
