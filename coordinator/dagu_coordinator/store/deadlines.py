"""When runs are expected to have started and finished. A row is looked at once, when it is due."""

from collections.abc import Iterable
from typing import NamedTuple

from dagu_common.clock import DAY
from dagu_coordinator.store.transaction import Topic, Tx

START, FINISH = "start", "finish"
_KEY = "dag = ? AND run_id = ? AND kind = ?"
_FOR_ITS_RUN = 30 * DAY


class Within(NamedTuple):
    start: int = 0
    finish: int = 0


ANY_TIME = Within()


class Deadline(NamedTuple):
    dag: str
    run_id: str
    kind: str
    since: int
    span: int
    told: int


def add(tx: Tx, expected: Iterable[tuple[str, str, int, Within]]) -> None:
    """Each is a DAG, a run id, and the instant that it counts from. One that was told of stays so."""
    rows = [
        {"dag": dag, "run_id": run_id, "kind": kind, "since": since, "span": span, "due_at": since + span}
        for dag, run_id, since, within in expected
        for kind, span in zip((START, FINISH), within, strict=True)
        if span
    ]
    if rows:
        again = "since = excluded.since, span = excluded.span, due_at = excluded.due_at"
        tx.insert_all("deadlines", rows, f"ON CONFLICT (dag, run_id, kind) DO UPDATE SET {again}")
        tx.notify(Topic.DEADLINE)


def due(tx: Tx, limit: int) -> list[Deadline]:
    sql = f"SELECT {', '.join(Deadline._fields)} FROM deadlines WHERE due_at <= ? ORDER BY due_at LIMIT ?"
    return list(map(Deadline._make, tx.rows(sql, tx.now, limit)))


def next_due(tx: Tx) -> int | None:
    at: int | None = tx.value("SELECT min(due_at) FROM deadlines")
    return at


def is_in_backlog(tx: Tx, deadline: Deadline) -> bool:
    sql = "SELECT 1 FROM slots WHERE dag = ? AND first_at = ? AND outcome = 'pending'"
    return bool(tx.value(sql, deadline.dag, deadline.since))


def remove(tx: Tx, deadline: Deadline) -> None:
    tx.defer(f"DELETE FROM deadlines WHERE {_KEY}", *deadline[:3])


def keep_as_told(tx: Tx, deadline: Deadline) -> None:
    """For a slot in the backlog, so that its run is not told of again."""
    tx.defer(f"UPDATE deadlines SET told = 1, due_at = ? WHERE {_KEY}", tx.now + _FOR_ITS_RUN, *deadline[:3])


def mark_late(tx: Tx, run: int, kind: str) -> None:
    tx.defer("UPDATE runs SET late = ? WHERE id = ?", kind, run)
    tx.notify(Topic.PROGRESS)
