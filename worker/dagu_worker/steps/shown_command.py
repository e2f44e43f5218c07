"""A step's command as it is stored with its status."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from dagu_common.errors import InvalidError
from dagu_common.text import shorten
from dagu_worker.steps.action import StepContext

_MAX_BYTES, _RUN_BYTES = 4096, 1 << 20


def note_command(context: StepContext, written: Sequence[str], *, is_argv: bool) -> None:
    """Of variables, only parameters are filled in: any other may be a secret that nobody has declared."""
    run, scope = context.run, context.environment.scope
    params = {name: text for name, text in run.task.params.items() if scope.variables.get(name) == text}

    def named(path: str) -> str | None:
        """Masked before a path leads into it, since no mask would know a field of a secret."""
        if path.startswith("foreach.") and path != "foreach.index":  # An item may come from any variable.
            return None
        text = scope.named[path] if path in scope.named else scope.computed(path)
        return text and run.secrets.mask(text)

    expand, texts = replace(scope, variables=params, named={}, computed=named).expand, written
    with suppress(InvalidError):  # It is too large once expanded, which is for the command itself to say.
        texts = [expand(each) if "$" in each else each for each in written]
    masked = [run.secrets.mask(each) for each in texts]
    status = run.delivery.status
    room = min(_MAX_BYTES, _RUN_BYTES // (len(status.steps) + len(status.items) + 1))
    context.status.command = shorten(shlex.join(masked) if is_argv else "\n".join(masked).rstrip(), room)
