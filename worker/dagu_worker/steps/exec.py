"""`exec`: a program and its arguments, with no shell between."""

from dagu_common.workflow.fields import Filled, Node
from dagu_worker.errors import check_exit
from dagu_worker.steps.action import StepContext, action


class Options(Node):
    command: Filled
    """The program."""
    args: tuple[str, ...] = ()
    """Its arguments. Each stays one word, whatever it holds."""


@action("exec", unexpanded=("command", "args"))
async def run(context: StepContext, options: Options) -> None:
    """Run a program without a shell."""
    environment = context.environment
    argv = await environment.seeing_host().resolve_all([options.command, *options.args])
    stderr = None if context.stderr is context.stdout else context.stderr.write
    check_exit(await environment.execute(argv, context.stdout.write, stderr))
