"""Checking preconditions and the conditions of repeat policies."""

import re
from collections.abc import Iterable

from dagu_common.protocol.states import UNMET
from dagu_common.text import shorten
from dagu_common.workflow import comparisons
from dagu_common.workflow.patterns import matcher
from dagu_common.workflow.policies import Condition
from dagu_worker.errors import StartError, StepError
from dagu_worker.values.environment import Environment, discard

_TEST = re.compile(r"\s*(\[\[? .* \]\]?|test .*)\s*", re.DOTALL)


async def first_unmet(conditions: Iterable[Condition], environment: Environment) -> str | None:
    """Why the conditions are not all met, if they are not."""
    for condition in conditions:
        met, seen = await _check(condition, environment)
        if met == condition.negate:
            text = shorten(condition.condition or condition.eval or "", 100)
            return f"{UNMET}: {text} {seen}{', and it is negated' if condition.negate else ''}"
    return None


async def _check(condition: Condition, environment: Environment) -> tuple[bool, str]:
    text, expected = condition.condition or "", condition.expected
    # A test prints nothing, so `expected: "true"` can only mean its exit status.
    if expected is None or (expected in ("true", "false") and _TEST.fullmatch(text)):
        try:
            status = await _exit_status(text, environment)
        except StartError as error:
            return False, f"did not run ({error})"
        return (status == 0) == (expected != "false"), f"exited with status {status}"
    value = await (
        environment.seeing_host().evaluate(condition.eval) if condition.eval else environment.resolve(text)
    )
    lines = re.split(r"\r?\n", value.removesuffix("\n"))
    if expected.startswith(comparisons.PREFIX):
        try:
            met = comparisons.holds(value, environment.scope.expand(expected))
        except ValueError as error:
            raise StepError(f"the condition {shorten(condition.eval or text, 100)}: {error}") from None
    elif expected.startswith("re:"):
        met = any(map(matcher(expected.removeprefix("re:")), lines))
    else:
        met = expected in lines
    # A value is quoted whole or not at all: a cut through a secret would defeat the masking.
    shown = f'"{value}"' if len(value) <= 200 else "a long value"
    return met, f'is {shown}, expected "{expected}"'


async def _exit_status(text: str, environment: Environment) -> int:
    if environment.shell.name == "direct":
        return await environment.execute([environment.scope.expand(text)], discard, None)
    if "\n" in text.strip():
        return await environment.run(text, discard, None, script=True)
    return await environment.lenient().run(text, discard, None)
