"""`ssh.run`: commands on another host."""

from typing import Annotated

from dagu_common.workflow.fields import shaped
from dagu_common.workflow.step import commands_in
from dagu_common.workflow.targets import Ssh
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.commands import Commands


class Options(Ssh):
    command: Annotated[tuple[str, ...], shaped(commands_in, str | list[str])]
    """A command, a list of them, or a script."""


@action("ssh.run", unexpanded=("command",), classic=True, extra="ssh")
async def run(context: StepContext, options: Options) -> None:
    """Run commands on a host over [SSH](ssh.md)."""
    from dagu_worker.steps.elsewhere import on_host

    await on_host.run(context, options, Commands(options.command))
