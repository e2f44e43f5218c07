"""Rules that only a current file must follow. Older files predate them, and base.yaml has no generation.

Everywhere else a scalar is the text that was typed. Here its YAML type counts, as it does in Dagu.
"""

from collections.abc import Iterator
from typing import Any

from dagu_common.workflow.problems import Problems
from dagu_common.yamltree import Text, typed


def check_current(document: dict[str, Any], problems: Problems) -> None:
    """The models report every other mistake."""
    handlers = _map(document.get("handler_on")).values()
    for node in (document, _map(document.get("defaults"))):
        _check_preconditions(node, problems)
    _check_retry_policy(_map(document.get("defaults")), problems)
    for step in _steps([document.get("steps"), *handlers]):
        _check_preconditions(step, problems)
        _check_retry_policy(step, problems)
        if isinstance(run := step.get("run"), Text) and type(typed(run)) in (int, float):
            problems.add(run, f'"run" must be a string or a list of commands, not the number {run}')
        for key in ("parallel", "foreach"):
            if isinstance(limit := _map(step.get(key)).get("max_concurrent"), Text) and not limit.plain:
                problems.add(limit, f'"{key}.max_concurrent" must be an integer; remove the quotes')
        for name, value in _map(_map(step.get("foreach")).get("collect")).items():
            _check_string(f"foreach.collect.{name}", value, problems)


def _map(node: Any) -> dict[str, Any]:
    return node if isinstance(node, dict) else {}


def _steps(node: Any) -> Iterator[dict[str, Any]]:
    if isinstance(node, list):
        for item in node:
            yield from _steps(item)
    elif isinstance(node, dict):
        yield node
        yield from _steps(_map(node.get("foreach")).get("steps"))


def _check_retry_policy(owner: dict[str, Any], problems: Problems) -> None:
    policy = owner.get("retry_policy") or owner.get("retryPolicy")
    if isinstance(policy, dict) and policy.get("interval_sec", policy.get("intervalSec")) is None:
        problems.add(policy, '"retry_policy.interval_sec" is required')


def _check_preconditions(owner: dict[str, Any], problems: Problems) -> None:
    given = owner.get("preconditions")
    if isinstance(given, Text | dict) and not isinstance(typed(given), str):
        problems.add(given, '"preconditions" must be a string or an array of conditions')
    for entry in given if isinstance(given, list) else ():
        if isinstance(entry, Text) and not isinstance(typed(entry), str):
            problems.add(entry, f'an item of "preconditions" must be a string or an object; quote {entry}')
        for key, value in _map(entry).items():
            if key == "command":
                problems.add(key, '"preconditions.command" is the older name of "condition"; use that')
            elif key in ("condition", "eval", "expected"):
                _check_string(f"preconditions.{key}", value, problems)
            elif key == "negate" and isinstance(value, Text) and not isinstance(typed(value), bool):
                problems.add(value, '"preconditions.negate" must be a boolean: true or false, without quotes')


def _check_string(field: str, value: Any, problems: Problems) -> None:
    if isinstance(value, Text) and not isinstance(typed(value), str):
        problems.add(value, f'"{field}" must be a string; write "{value}" with the quotes')
