"""A step's `approval`, and which steps a push-back runs again."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Protocol, Self

from pydantic import Field, model_validator

from dagu_common.workflow.fields import VARIABLE_NAME, Duration, Node, listed, matching, shaped

HUMAN_TASK = "human.task"
RESERVED_VARIABLE = re.compile(r"DAGU_.*|DAG_(NAME|RUN_.*|PARAMS_JSON|WAITING_STEPS|PUSHBACK.*|SCHEDULE_.*)")
Inputs = Annotated[
    tuple[Annotated[str, matching(VARIABLE_NAME, "be a valid environment variable name")], ...],
    Field(max_length=100),
    shaped(listed, str | list[str]),
]


class Approval(Node):
    prompt: str = ""
    input: Inputs = ()
    required: Inputs = ()
    rewind_to: str = ""
    timeout: Duration = 0

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        for name in (each for each in self.required if each not in self.input):
            raise ValueError(f'the required field "{name}" must be listed in "input" too')
        for name in filter(RESERVED_VARIABLE.fullmatch, self.input):
            raise ValueError(f'the input "{name}" is reserved for variables that Dagu manages')
        return self


class Linked(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def id(self) -> str: ...

    @property
    def depends(self) -> Sequence[str]: ...


def from_here_on(steps: Sequence[Linked], start: str) -> set[str]:
    """The names of the step with this name or id, and of all that depend on it. Empty if there is none."""
    dependents = defaultdict(list)
    for step in steps:
        for name in step.depends:
            dependents[name].append(step.name)
    named = [step.name for step in steps if step.name == start]
    order = named or [step.name for step in steps if step.id == start]
    found = set(order)
    for name in order:
        order += (fresh := [each for each in dependents[name] if each not in found])
        found.update(fresh)
    return found
