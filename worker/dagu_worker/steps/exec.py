"""`exec`: a program and its arguments, with no shell between."""

from dagu_common.workflow.fields import Filled, Node
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.commands import Commands
from dagu_worker.steps.placement import run_commands


class Options(Node):
    command: Filled
    """The program."""
    args: tuple[str, ...] = ()
    """Its arguments. Each stays one word, whatever it holds."""


@action("exec", unexpanded=("command", "args"))
async def run(context: StepContext, options: Options) -> None:
    """Run a program without a shell."""
    written = [options.command, *options.args]
    await run_commands(
        context, Commands(written, await context.environment.seeing_host().resolve_all(written))
    )
