"""What a step runs, whichever runtime it is given to."""

from collections.abc import Sequence
from typing import NamedTuple

from dagu_common.workflow.references import Value
from dagu_worker.errors import StepError, check_exit
from dagu_worker.steps.action import StepContext
from dagu_worker.values.environment import Environment


class Commands(NamedTuple):
    written: Sequence[str]  # Shell texts, or the words of `argv` before they were expanded.
    argv: Sequence[str] = ()

    async def run(self, context: StepContext, environment: Environment) -> None:
        stdout = context.stdout.write
        stderr = None if context.stderr is context.stdout else context.stderr.write
        if self.argv:
            check_exit(await environment.execute(self.argv, stdout, stderr))
            return
        for text in self.written:
            check_one_line(text, environment)
            check_exit(await environment.run(text, stdout, stderr, script="\n" in text))


def check_one_line(command: str, environment: Environment) -> None:
    if "${" not in command or "\n" in command or environment.classic:
        return
    for piece in environment.scope.pieces(command, variables=False):
        if isinstance(piece, Value) and ("\n" in piece.text or "\r" in piece.text):
            raise StepError(
                f"the value of {piece.written} holds a line break, which a one-line command cannot take; "
                'use a script ("run: |") or pass the value through "env"'
            )
