"""`outputs.write`: values for later steps and for a parent run."""

from typing import Annotated

from pydantic import Field

from dagu_common.workflow.fields import Json, Node
from dagu_worker.steps.action import Action, StepContext


class Options(Node):
    values: Annotated[dict[str, Json], Field(min_length=1)]


async def run(context: StepContext, options: Options) -> None:
    for name, value in options.values.items():
        context.publish(name, value)


ACTIONS = {"outputs.write": Action(Options, run)}
