"""`run:` steps: a command, a list of commands, or a script."""

from typing import Self

from pydantic import model_validator

from dagu_common.workflow.fields import Node, Texts, Words, parse
from dagu_common.workflow.references import Value
from dagu_common.workflow.step import SHELL, Step
from dagu_worker.errors import StepError, check_exit
from dagu_worker.runtimes.interpreters import Shell
from dagu_worker.steps.action import Action, StepContext
from dagu_worker.values.environment import Place


class Options(Node):
    shell: Words = ()
    shell_args: Texts = ()
    shell_packages: Texts = ()

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.shell_args and not self.shell:
            raise ValueError('"shell_args" needs "shell"')
        if self.shell[:1] == ("direct",):
            raise ValueError('the shell "direct" cannot run shell text; use "action: exec"')
        return self


def step_shell(step: Step, place: Place) -> Shell:
    """The step's own shell, which its preconditions use too."""
    options, expand = parse(Options, step.with_), place.scope.expand
    words = tuple(map(expand, (*options.shell, *options.shell_args)))
    packages = tuple(map(expand, options.shell_packages))
    return Shell(words or place.shell.words, fail_fast=not words, packages=packages)


async def run(context: StepContext, _: Options) -> None:
    stderr = None if context.stderr is context.stdout else context.stderr.write
    for text in context.step.run:
        if "${" in text and "\n" not in text and not context.place.classic:
            _check_one_line(text, context.place)
        check_exit(await context.place.run(text, context.stdout.write, stderr, script="\n" in text))


def _check_one_line(command: str, place: Place) -> None:
    for piece in place.scope.pieces(command, variables=False):
        if isinstance(piece, Value) and ("\n" in piece.text or "\r" in piece.text):
            raise StepError(
                f"the value of {piece.written} holds a line break, which a one-line command cannot take; "
                'use a script ("run: |") or pass the value through "env"'
            )


ACTIONS = {SHELL: Action(Options, run, unexpanded=("shell", "shell_args", "shell_packages"))}
