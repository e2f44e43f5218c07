"""`log.write`: a line in the step's log."""

from dagu_common.workflow.fields import Node
from dagu_worker.steps.action import StepContext, action


class Options(Node):
    message: str
    """The text."""


@action("log.write")
async def run(context: StepContext, options: Options) -> None:
    """Write a line to the step's log."""
    context.stdout.print(options.message.removesuffix("\n"))
