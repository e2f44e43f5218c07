"""`run:` steps: a command, a list of commands, or a script."""

from typing import Self

from pydantic import model_validator

from dagu_common.workflow.fields import Node, Texts, Words, parse
from dagu_common.workflow.step import SHELL, Step
from dagu_worker.runtimes.interpreters import Shell
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.commands import Commands
from dagu_worker.steps.placement import run_commands
from dagu_worker.values.environment import Environment


class Options(Node):
    shell: Words = ()
    """The shell or interpreter, in place of the DAG's."""
    shell_args: Texts = ()
    """Its arguments."""
    shell_packages: Texts = ()
    """The packages for `nix-shell`."""

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.shell_args and not self.shell:
            raise ValueError('"shell_args" needs "shell"')
        if self.shell[:1] == ("direct",):
            raise ValueError('the shell "direct" cannot run shell text; use "action: exec"')
        return self


def step_shell(step: Step, environment: Environment) -> Shell:
    """The step's own shell, which its preconditions use too."""
    options, expand = parse(Options, step.with_), environment.scope.expand
    words = tuple(map(expand, (*options.shell, *options.shell_args)))
    packages = tuple(map(expand, options.shell_packages))
    return Shell(words or environment.shell.words, fail_fast=not words, packages=packages)


@action(SHELL, unexpanded=("shell", "shell_args", "shell_packages"))
async def run(context: StepContext, _: Options) -> None:
    """Run the text under the `run` key."""
    await run_commands(context, Commands(context.step.run))
