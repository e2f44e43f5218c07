"""How each DAG is doing: whether it is failing or overdue, and the events that a run's outcome makes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.states import State
from dagu_coordinator.store import events
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Topic, Tx

_IS_UNWELL = "EXISTS (SELECT 1 FROM outlooks WHERE dag = ? AND (failures > 0 OR is_overdue = 1))"
_HAS_FILE = "EXISTS (SELECT 1 FROM dags WHERE name = outlooks.dag AND gone_at IS NULL)"
_SUCCEED = """UPDATE outlooks SET failures = 0, is_overdue = 0, counted_from = ?,
              overdue_at = CASE WHEN success_every > 0 THEN ? + success_every END
              WHERE dag = ? AND (failures > 0 OR success_every > 0)"""
_FAIL = """INSERT INTO outlooks (dag, failures) VALUES (?, ?)
           ON CONFLICT (dag) DO UPDATE SET failures = outlooks.failures + excluded.failures"""


class Overdue(NamedTuple):
    dag: str
    success_every: int
    counted_from: int


def conclude(tx: Tx, runs: Sequence[Attempt]) -> None:
    """These have their final outcomes. It reads nothing, and so costs no round trip."""
    events.add(tx, *filter(None, map(_outcome, runs)))
    by_dag = defaultdict(list)
    for run in runs:
        by_dag[run.dag].append(run)
    for dag, own in by_dag.items():
        successes = [index for index, run in enumerate(own) if run.completed]
        failures = sum(run.state is State.FAILED for run in own[successes[-1] if successes else 0 :])
        if successes and not failures:  # Or the last word would be of a recovery that is over.
            recovered = Event.of_run(
                EventType.RUN_RECOVERED, own[successes[-1]], f"{dag} has succeeded again"
            )
            if any(run.state is State.FAILED for run in own):
                events.add(tx, recovered)
            else:
                events.add_if(tx, recovered, _IS_UNWELL, dag)
        if successes:
            tx.defer(_SUCCEED, tx.now, tx.now, dag)
        if failures:
            tx.defer(_FAIL, dag, failures)


def _outcome(run: Attempt) -> Event | None:
    if run.completed:
        return Event.of_run(EventType.RUN_SUCCEEDED, run, f"{run.dag} {run.state.replace('_', ' ')}")
    if run.state is State.FAILED:
        tries = f" after {run.retries_used + 1} attempts" if run.retries_used else ""
        return Event.of_run(EventType.RUN_FAILED, run, f"{run.dag} failed{tries}: {run.error}")
    if run.state is State.ABORTED:
        return Event.of_run(EventType.RUN_ABORTED, run, f"{run.dag} was aborted: {run.error}")
    if run.state is State.REJECTED:
        return Event.of_run(EventType.RUN_ABORTED, run, f"{run.dag} was rejected: {run.error}")
    return None  # A step was retried alone, and others have yet to run.


def configure(tx: Tx, dag: str, labels: str, notify: str, success_every: int) -> None:
    """A new expectation counts from now, and a changed one from where the last did."""
    tx.insert("outlooks", {"dag": dag}, "ON CONFLICT DO NOTHING")
    tx.defer("UPDATE outlooks SET labels = ?, notify = ? WHERE dag = ?", labels, notify, dag)
    tx.defer("UPDATE outlooks SET counted_from = ? WHERE dag = ? AND success_every = 0", tx.now, dag)
    sql = """UPDATE outlooks SET success_every = ?, is_overdue = 0, overdue_at = counted_from + ?
             WHERE dag = ? AND success_every <> ?"""
    tx.defer(sql, success_every, success_every or None, dag, success_every)
    if success_every:
        tx.notify(Topic.DEADLINE)


def take_overdue(tx: Tx, limit: int) -> list[Overdue]:
    """Those that have just become so."""
    sql = (
        f"SELECT {', '.join(Overdue._fields)} FROM outlooks WHERE overdue_at <= ? ORDER BY overdue_at LIMIT ?"
    )
    found = list(map(Overdue._make, tx.rows(sql, tx.now, limit)))
    for each in found:
        tx.defer("UPDATE outlooks SET overdue_at = NULL, is_overdue = 1 WHERE dag = ?", each.dag)
    return found


def next_overdue(tx: Tx) -> int | None:
    due: int | None = tx.value("SELECT min(overdue_at) FROM outlooks WHERE overdue_at IS NOT NULL")
    return due


def overdue(tx: Tx) -> set[str]:
    """One whose file was removed is told of once, but is not listed: nothing could clear it."""
    if Overdue not in tx.memo:
        tx.memo[Overdue] = set(tx.column(f"SELECT dag FROM outlooks WHERE is_overdue = 1 AND {_HAS_FILE}"))
    known: set[str] = tx.memo[Overdue]
    return known


def notify_keys(tx: Tx) -> dict[str, str]:
    """Each different `notify`, and one DAG that has it."""
    sql = f"SELECT notify, min(dag) FROM outlooks WHERE notify <> '' AND {_HAS_FILE} GROUP BY notify"
    return dict(tx.rows(sql))
