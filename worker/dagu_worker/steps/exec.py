"""`exec`: a program and its arguments, with no shell between."""

from dagu_common.workflow.fields import Filled, Node
from dagu_worker.errors import check_exit
from dagu_worker.steps.action import Action, StepContext


class Options(Node):
    command: Filled
    args: tuple[str, ...] = ()


async def run(context: StepContext, options: Options) -> None:
    place = context.place
    argv = await place.seeing_host().resolve_all([options.command, *options.args])
    stderr = None if context.stderr is context.stdout else context.stderr.write
    check_exit(await place.execute(argv, context.stdout.write, stderr))


ACTIONS = {"exec": Action(Options, run, unexpanded=("command", "args"))}
