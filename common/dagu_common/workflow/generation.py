"""Which generation of Dagu a file was written for.

A file that uses `action:` or a shell `run:` is current, and any other is classic. The catch is that
`run:` once called another DAG. It still does when it is one word that names a DAG.
"""

import re
from collections.abc import Collection
from typing import Any

from dagu_common.workflow.definition import SUFFIXES
from dagu_common.workflow.fields import listed

_ONE_WORD_RUN = re.compile(r"""\brun["']?:[ \t]+["']?(\w[\w./-]{0,200}+)["']?[ \t]*+(?:[,}#\n]|\Z)""")
_OLDER_KEY = re.compile(r"(?<![\w./-])(?:command|script|executor|call|dir|[a-z]++[A-Z]\w*+):\s")


def is_current(steps: Any, dags: Collection[str]) -> bool:
    """`dags` are the names that a `run` could call."""
    if isinstance(steps, list):
        return any(is_current(step, dags) for step in steps)
    if not isinstance(steps, dict):
        return False
    body = steps["foreach"].get("steps") if isinstance(steps.get("foreach"), dict) else None
    return (
        "action" in steps or ("run" in steps and not run_calls_a_dag(steps, dags)) or is_current(body, dags)
    )


def run_calls_a_dag(step: dict[str, Any], dags: Collection[str]) -> bool:
    run = step.get("run")
    if not isinstance(run, str) or len(run.split()) != 1:
        return False
    return bool(step.keys() & {"params", "parallel"}) or run in dags or run.endswith(SUFFIXES)


def one_word_runs(source: str) -> frozenset[str]:
    """The words that may name a DAG. Whoever has the files says which do, in the definition."""
    return frozenset(_ONE_WORD_RUN.findall(source)) - {"true", "false"}


def has_older_keys(source: str) -> bool:
    return bool(_OLDER_KEY.search(source))


def unordering_run(document: dict[str, Any]) -> Any:
    """The `run` that makes a graph of steps which were written to follow one another, if there is one."""
    steps = [step for step in listed(document.get("steps")) if isinstance(step, dict)]
    if "type" in document or any("depends" in step for step in steps):
        return None
    is_older = any(step.keys() & {"command", "script", "executor"} for step in steps)
    return next((step["run"] for step in steps if "run" in step and is_older), None)
