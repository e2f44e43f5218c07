"""Care for what a step gives a remote service: references that have no value, and passwords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from dagu_common.errors import DaguError
from dagu_common.text import snake_case
from dagu_common.workflow.fields import Node
from dagu_worker.errors import StepError
from dagu_worker.steps.action import StepContext
from dagu_worker.values.masking import Secrets

_REFERENCE = re.compile(r"(?<!\\)\$\{[\w.]+\}")


def require_values(context: StepContext, options: Node, *keys: str) -> None:
    """A reference with no value stays as it was written, and would be taken for a name or a password."""
    for written, text in context.step.with_.items():
        if (key := snake_case(written)) in keys and isinstance(text, str):
            for reference in _REFERENCE.findall(text):
                if reference in getattr(options, key):
                    raise StepError(f"{reference} in {key} has no value")


@contextmanager
def hiding(*passwords: str) -> Iterator[Secrets]:
    """Mask them in the step's error. They are not made the run's secrets, which outputs would then lose."""
    secrets = Secrets()
    for password in passwords:
        secrets.add("password", password)
    try:
        yield secrets
    except DaguError as error:
        error.args = (secrets.mask(str(error)),)
        raise
