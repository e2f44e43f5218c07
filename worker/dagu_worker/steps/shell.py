"""`run:` steps: a command, a list of commands, or a script."""

from typing import Self

from pydantic import model_validator

from dagu_common.workflow.fields import Node, Texts, Words, parse
from dagu_common.workflow.references import Value
from dagu_common.workflow.step import SHELL, Step
from dagu_worker.errors import StepError, check_exit
from dagu_worker.runtimes.interpreters import Shell
from dagu_worker.steps.action import StepContext, action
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
    stderr = None if context.stderr is context.stdout else context.stderr.write
    for text in context.step.run:
        if "${" in text and "\n" not in text and not context.environment.classic:
            _check_one_line(text, context.environment)
        check_exit(await context.environment.run(text, context.stdout.write, stderr, script="\n" in text))


def _check_one_line(command: str, environment: Environment) -> None:
    for piece in environment.scope.pieces(command, variables=False):
        if isinstance(piece, Value) and ("\n" in piece.text or "\r" in piece.text):
            raise StepError(
                f"the value of {piece.written} holds a line break, which a one-line command cannot take; "
                'use a script ("run: |") or pass the value through "env"'
            )
