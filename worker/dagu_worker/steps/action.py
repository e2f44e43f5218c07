"""What a step type is, and what it is given to work with."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.fields import Node, parse
from dagu_common.workflow.step import Step
from dagu_worker.engine.run import Run
from dagu_worker.values.environment import Place
from dagu_worker.values.output_stream import Sink
from dagu_worker.values.outputs import Output

OptionsT = TypeVar("OptionsT", bound=Node)


@dataclass
class StepContext:
    """One execution of one step."""

    run: Run
    step: Step
    status: pb.StepStatus
    place: Place
    stdout: Sink
    stderr: Sink  # The same object as stdout when logs are merged.
    outputs: list[Output] = field(default_factory=list)
    partial: bool = False  # Set to end as partially succeeded.

    def publish(self, name: str, data: Any) -> None:
        """Offer JSON data to later steps and to a parent run."""
        self.outputs.append(Output(pb.Value.PUBLISHED, name, to_json(data)))


@dataclass(frozen=True)
class Action(Generic[OptionsT]):
    """A step type. `run` raises a DaguError to fail the step, and is cancelled to stop it.

    References in `with` are expanded before `run` sees it, except under the keys in `unexpanded`.
    An action that first-generation files had is `classic`: there, backticks in its options run.
    """

    options: type[OptionsT]
    run: Callable[[StepContext, OptionsT], Awaitable[None]]
    unexpanded: tuple[str, ...] = ()
    classic: bool = False

    @cached_property
    def defaults(self) -> OptionsT:
        return parse(self.options, {})


class NoOptions(Node):
    pass
