"""`log.write`: a line in the step's log."""

from dagu_common.workflow.fields import Node
from dagu_worker.steps.action import Action, StepContext


class Options(Node):
    message: str


async def run(context: StepContext, options: Options) -> None:
    context.stdout.print(options.message.removesuffix("\n"))


ACTIONS = {"log.write": Action(Options, run)}
