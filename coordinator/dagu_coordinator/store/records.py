"""Runs and attempts as they are read from the store."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum, StrEnum
from functools import lru_cache
from typing import NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.protocol.features import Feature
from dagu_common.protocol.states import State, Trigger
from dagu_coordinator.store.transaction import Row, Tx, batched, marks

# What a selector column holds: one of these, `@` and the instance it is pinned to, or JSON labels.
ANYWHERE, LOCAL, PINNED = "", "local", "@"

TRIGGER_FILE, TRIGGER_RUNS = "DAG_TRIGGER_FILE", "DAG_TRIGGER_RUNS"


@lru_cache(maxsize=256)
def labels_of(selector: str) -> Mapping[str, str]:
    labels: dict[str, str] = json.loads(selector) if selector.startswith("{") else {}
    return labels


def label_column(labels: Iterable[str]) -> str:
    return "".join(f"\n{label}" for label in labels) + "\n"


def describe_labels(labels: Mapping[str, str]) -> str:
    return "the labels " + ",".join(f"{key}={value}" for key, value in labels.items())


class Cause(StrEnum):
    """Why an attempt exists."""

    FIRST = "first"
    AUTOMATIC = "automatic"
    MANUAL = "manual"
    CONTINUED = "continued"  # The one before it was waiting.
    MARKED = "marked"  # It ran nothing: a person has set the result of a step.
    HANDLERS = "handlers"  # It only raises the alerts for a failed attempt, and never becomes the latest.


class Priority(IntEnum):
    CHILD = 0  # Takes no queue place and no worker slot, so that waiting parents cannot starve it.
    NORMAL = 1
    BACKFILL = 2


class Attempt(NamedTuple):
    """An attempt together with its run. The fields are the columns of the two tables."""

    id: int
    run: int
    dag: str
    number: int
    latest: int
    cause: Cause
    state: State
    priority: int
    queue: str
    queue_limit: int
    selector: str
    needs: str
    rank: int
    parked: str
    wake_at: int | None
    resumes: int | None
    only_step: str
    invocation: str
    retries_used: int
    queued_at: int
    started_at: int | None
    finished_at: int | None
    retry_at: int | None
    worker_id: str
    instance: str | None
    alerts_held: int
    has_children: int
    has_artifacts: int
    stops: int
    sequence: int
    error: str
    note: str
    actor: str
    reason: str
    again: str
    is_current: int
    run_id: str
    definition: str
    trigger_type: Trigger
    created_at: int
    entry: str | None
    scheduled_at: int | None
    parent: int | None
    parent_step: str
    root: int | None
    depth: int
    retry: str
    alerts: int
    labels: str
    params: str
    variables: str
    stops_on_disconnect: int
    dependencies: str
    notify: str
    late: str
    concurrency_key: str

    @property
    def param_values(self) -> dict[str, str]:
        values: dict[str, str] = json.loads(self.params)
        return values

    @property
    def steps_again(self) -> list[str]:
        return list(json.loads(self.again or "[]"))

    def uses(self, feature: Feature) -> bool:
        return feature in self.needs.split(",")

    @property
    def retry_limit(self) -> int:
        return json.loads(self.retry)[0] if self.retry else 0

    @property
    def label_list(self) -> list[str]:
        return [label for label in self.labels.split("\n") if label]

    @property
    def triggering_runs(self) -> list[dict[str, str]]:
        variables = json.loads(self.variables) if self.trigger_type is Trigger.COMPLETION else {}
        return list(json.loads(variables.get(TRIGGER_RUNS, "[]")))

    @property
    def started_by(self) -> str:
        """The file, or the runs, that triggered it."""
        if self.trigger_type is Trigger.FILE:
            return str(json.loads(self.variables).get(TRIGGER_FILE, ""))
        return ", ".join(f"{each['name']} {each['dagRunId']}" for each in self.triggering_runs)

    @property
    def completed(self) -> bool:
        """Successful, with no step left to run as one may be after `retry --step`."""
        return self.state.successful and not self.error

    @property
    def active(self) -> bool:
        """Queued, running, waiting, or due for an automatic retry."""
        return self.finished_at is None or self.retry_at is not None


_OWN = Attempt._fields.index("run_id")
REPLACEABLE = ("definition", "dependencies", "params")  # Of a run, by `retry --current`.
_COLUMNS = ", ".join(
    f"coalesce(a.past_{name}, r.{name})" if name in REPLACEABLE else f"{'a' if index < _OWN else 'r'}.{name}"
    for index, name in enumerate(Attempt._fields)
)
_CAUSE, _STATE, _TRIGGER = map(Attempt._fields.index, ("cause", "state", "trigger_type"))
# Rows are read many at a time, so a word that is not known must not raise.
_CAUSES, _TRIGGERS = {each.value: each for each in Cause}, {each.value: each for each in Trigger}


def select(tx: Tx, where: str, *arguments: object, by_run: bool = False) -> list[Attempt]:
    """Attempts, as `a`, joined with their runs, as `r`. `by_run` says which of the two `where` narrows.

    Like all that takes SQL, it is for the store's own modules.
    """
    tables = "runs r CROSS JOIN attempts a" if by_run else "attempts a CROSS JOIN runs r"
    sql = f"SELECT {_COLUMNS} FROM {tables} WHERE a.run = r.id AND {where}"
    return [_attempt(row) for row in tx.rows(sql, *arguments)]


def in_state(state: State) -> str:
    """A test that no index serves. Given the choice, PostgreSQL may read every queued row to find one id."""
    return f"state || '' = '{state}'"


def first(tx: Tx, where: str, *arguments: object, by_run: bool = False) -> Attempt | None:
    found = select(tx, where, *arguments, by_run=by_run)
    return found[0] if found else None


def by_id(tx: Tx, attempt_id: int) -> Attempt | None:
    return first(tx, "a.id = ?", attempt_id)


def running_with(tx: Tx, instance: str, attempt_id: int) -> Attempt:
    """What a worker's call is about, which must be its own."""
    attempt = by_id(tx, attempt_id)
    if attempt is None or attempt.instance != instance or attempt.state is not State.RUNNING:
        raise InvalidError("the run is not running on this worker")
    return attempt


def by_ids(tx: Tx, ids: Sequence[int]) -> dict[int, Attempt]:
    return {each.id: each for some in batched(ids) for each in select(tx, f"a.id IN ({marks(some)})", *some)}


def latest(tx: Tx, dag: str, run_id: str) -> Attempt | None:
    return first(tx, "r.dag = ? AND r.run_id = ? AND a.latest = 1", dag, run_id, by_run=True)


def latest_of(tx: Tx, run: int) -> Attempt | None:
    return first(tx, "a.run = ? AND a.latest = 1", run)


def of_run(tx: Tx, run: int) -> list[Attempt]:
    """Oldest first."""
    return sorted(select(tx, "a.run = ?", run))


def running(tx: Tx) -> list[Attempt]:
    return sorted(select(tx, "a.state = 'running'"))


def active(tx: Tx, dag: str) -> list[Attempt]:
    """A DAG's attempts that are queued, running or waiting, then those that wait for an automatic retry."""
    live = sorted(select(tx, "a.dag = ? AND a.finished_at IS NULL", dag))
    return live + select(tx, "a.retry_at IS NOT NULL AND a.dag = ?", dag)


def is_busy(tx: Tx, dag: str) -> bool:
    return bool(tx.value("SELECT 1 FROM attempts WHERE dag = ? AND finished_at IS NULL LIMIT 1", dag))


def has_runs(tx: Tx, dag: str) -> bool:
    return bool(tx.value("SELECT 1 FROM runs WHERE dag = ? LIMIT 1", dag))


def under_way(tx: Tx, ids: Sequence[int]) -> set[int]:
    """Those that are queued or running."""
    found: set[int] = set()
    for some in batched(ids):
        rows = tx.rows(f"SELECT id, state FROM attempts WHERE id IN ({marks(some)})", *some)
        found.update(attempt_id for attempt_id, state in rows if not State(state).at_rest)
    return found


def children(tx: Tx, run: int, limit: int) -> list[Attempt]:
    return select(tx, "r.parent = ? AND a.latest = 1 ORDER BY r.id LIMIT ?", run, limit, by_run=True)


def ancestors(tx: Tx, attempt: Attempt) -> Iterator[tuple[Attempt, str]]:
    """Each run that waits for this one, nearest first, with the step that does."""
    while attempt.root and attempt.parent and (parent := latest_of(tx, attempt.parent)):
        yield parent, attempt.parent_step
        attempt = parent


def awaited_children(tx: Tx, run: int) -> list[Attempt]:
    """Those that have not ended."""
    where = "r.parent = ? AND r.root IS NOT NULL AND a.finished_at + 0 IS NULL AND a.latest = 1"
    return select(tx, where, run, by_run=True)


def descendant(tx: Tx, run: int, run_id: str) -> Attempt | None:
    """A child of a run or, if that run is a root, any run below it."""
    for link in ("parent", "root"):
        if found := first(tx, f"r.{link} = ? AND r.run_id = ? AND a.latest = 1", run, run_id, by_run=True):
            return found
    return None


def retries_due(tx: Tx, limit: int) -> list[Attempt]:
    return select(tx, "a.retry_at <= ? ORDER BY a.retry_at LIMIT ?", tx.now, limit)


def next_retry(tx: Tx) -> int | None:
    due: int | None = tx.value("SELECT min(retry_at) FROM attempts WHERE retry_at IS NOT NULL")
    return due


def _attempt(row: Row) -> Attempt:
    fields = list(row)
    fields[_CAUSE] = _CAUSES.get(row[_CAUSE], Cause.MANUAL)
    fields[_STATE] = State(row[_STATE])
    fields[_TRIGGER] = _TRIGGERS.get(row[_TRIGGER], Trigger.MANUAL)
    return Attempt._make(fields)
