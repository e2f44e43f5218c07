"""What differs between two runs of a DAG."""

import difflib
from itertools import takewhile
from typing import Any, NamedTuple

from dagu_common.errors import NotFoundError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_coordinator.operations import history
from dagu_coordinator.operations.history import Details
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.search import Filter

_CONTEXT = 3
_MAX_LINES = 2000  # Past this, matching lines up could take minutes.


class StepPair(NamedTuple):
    name: str
    before: pb.StepStatus | None
    after: pb.StepStatus | None

    @property
    def differs(self) -> bool:
        old, new = (each and (each.state, each.exit_code, each.command) for each in (self.before, self.after))
        return old != new


class Comparison(NamedTuple):
    before: Details
    after: Details
    definition: list[str]  # This and the next are the lines of a unified diff.
    base: list[str]
    params: dict[str, tuple[str | None, str | None]]
    files: dict[str, str]  # Added, removed or changed, by path.
    steps: list[StepPair]


def compare(installation: Installation, dag: str, run_id: str, against: str = "") -> Comparison:
    """By default against the last success before it."""
    after = history.details(installation, dag, run_id)
    before = history.details(installation, dag, against or _last_success(installation, after.attempt))
    old, new = (history.definition_of(installation, each.attempt) for each in (before, after))
    had, has = before.attempt.param_values, after.attempt.param_values
    steps = [{step.name: step for step in each.status.steps} for each in (before, after)]
    return Comparison(
        before,
        after,
        _unified(old.source, new.source),
        _unified(old.base, new.base),
        {name: (had.get(name), has.get(name)) for name in {**had, **has} if had.get(name) != has.get(name)},
        installation.dependencies.changed(before.attempt.dependencies, after.attempt.dependencies),
        [StepPair(name, steps[0].get(name), steps[1].get(name)) for name in {**steps[1], **steps[0]}],
    )


def record_of(found: Comparison) -> dict[str, Any]:
    """As the CLI and the API give it."""

    def run(details: Details) -> dict[str, Any]:
        own = details.attempt
        return {
            "dagRunId": own.run_id,
            "attempt": own.number,
            "status": own.state,
            "workerId": own.worker_id,
            "error": own.error,
        }

    def step(status: pb.StepStatus | None) -> dict[str, Any] | None:
        if status is None:
            return None
        code = status.exit_code if status.HasField("exit_code") else None
        return {
            "status": State.of(status.state),
            "exitCode": code,
            "durationMs": took(status),
            "command": status.command,
        }

    return {
        "name": found.after.attempt.dag,
        "before": run(found.before),
        "after": run(found.after),
        "definition": "\n".join(found.definition),
        "base": "\n".join(found.base),
        "params": [{"name": name, "before": old, "after": new} for name, (old, new) in found.params.items()],
        "files": [{"path": path, "change": change} for path, change in found.files.items()],
        "steps": [
            {"name": each.name, "before": step(each.before), "after": step(each.after)}
            for each in found.steps
        ],
    }


def took(step: pb.StepStatus) -> int | None:
    return step.finished_at - step.started_at if step.started_at and step.finished_at else None


def _last_success(installation: Installation, run: Attempt) -> str:
    wanted = Filter(run.dag, [State.SUCCEEDED, State.PARTIALLY_SUCCEEDED], before=run.run)
    if found := next((each for each in history.search(installation, wanted, 100) if each.completed), None):
        return found.run_id
    raise NotFoundError(f"no run of {run.dag} before {run.run_id} has succeeded; name one to compare it with")


def _unified(before: str, after: str) -> list[str]:
    old, new = before.splitlines(), after.splitlines()
    if old == new:
        return []
    start = max(0, _common(old, new) - _CONTEXT)
    end = max(0, _common(old[start:][::-1], new[start:][::-1]) - _CONTEXT)
    old, new = old[start : len(old) - end], new[start : len(new) - end]
    if max(len(old), len(new)) > _MAX_LINES:
        return [f"@@ from line {start + 1}, {len(old):,} lines became {len(new):,}: too many to compare @@"]
    lines = []
    for group in difflib.SequenceMatcher(None, old, new).get_grouped_opcodes(_CONTEXT):
        (_, a, _, b, _), (_, _, y, _, z) = group[0], group[-1]
        lines.append(f"@@ -{start + a + 1},{y - a} +{start + b + 1},{z - b} @@")
        for kind, a, y, b, z in group:
            lines += [f"{' ' if kind == 'equal' else '-'}{each}" for each in old[a:y]]
            lines += [f"+{each}" for each in new[b:z] if kind != "equal"]
    return lines


def _common(old: list[str], new: list[str]) -> int:
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(old, new, strict=False)))
