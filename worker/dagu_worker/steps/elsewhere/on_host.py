"""Running a step's commands on an SSH host."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from dagu_common import extras
from dagu_common.workflow.references import names_in
from dagu_common.workflow.targets import Ssh
from dagu_worker.runtimes.remote_script import LOGIN_SHELL
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.commands import Commands
from dagu_worker.steps.elsewhere.environments import away, shell_of, through
from dagu_worker.values.environment import Environment

if TYPE_CHECKING:
    from dagu_worker.runtimes.ssh import Connection


async def run(context: StepContext, target: Ssh, commands: Commands) -> None:
    """`target` is expanded already."""
    environment, step = context.environment, context.step
    if context.run.dag.limits:
        context.run.warn("resource limits are not enforced on SSH hosts")
    async with connected(context, target) as connection:
        from dagu_worker.runtimes import ssh

        cwd = await environment.resolve(step.working_dir, blank=False)
        environment = replace(
            _without_other_secrets(context, away(environment), commands.written),
            cwd=cwd.removeprefix("~").removeprefix("/") if cwd == "~" or cwd.startswith("~/") else cwd,
            shell=shell_of(context, target.shell, LOGIN_SHELL),
        )
        async with through(
            context, environment, ssh.describe(target), partial(ssh.shell_on, connection)
        ) as there:
            await commands.run(context, there)


@asynccontextmanager
async def connected(context: StepContext, target: Ssh) -> AsyncIterator["Connection"]:
    await extras.load("ssh", "SSH")
    from dagu_worker.runtimes import ssh

    async with ssh.connected(target, context.environment.cwd) as connection:
        yield connection


def _without_other_secrets(
    context: StepContext, environment: Environment, texts: Sequence[str]
) -> Environment:
    """Another machine gets only the secrets that the step names. The rest may be for other hosts."""
    named = {name for text in texts for name in names_in(text)} | {name for name, _ in context.step.env}
    unnamed = {secret.name for secret in context.run.dag.secrets} - named
    return replace(environment, withheld=environment.withheld | unnamed)
