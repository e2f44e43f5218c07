"""`outputs.write`: values for later steps and for a parent run."""

from typing import Annotated

from pydantic import Field

from dagu_common.workflow.fields import Json, Node
from dagu_worker.steps.action import StepContext, action


class Options(Node):
    values: Annotated[dict[str, Json], Field(min_length=1)]
    """A map of names to any JSON data."""


@action("outputs.write")
async def run(context: StepContext, options: Options) -> None:
    """Publish [values](values.md) for later steps and for a parent run."""
    for name, value in options.values.items():
        context.publish(name, value)
