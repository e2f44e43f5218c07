"""The scheduler's rows: DAGs as the catalog last saw them, their entries, and their slots."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from dagu_common.protocol.event_types import EventType
from dagu_common.text import shorten
from dagu_coordinator.store import definitions, events, firings, triggers
from dagu_coordinator.store.entry_pauses import not_suspended
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.slot_records import Decision, Dispatch, EntryState, Outcome, Skip, Slot
from dagu_coordinator.store.transaction import Topic, Tx, batched, marks

FIRING = "suspended = 0 AND error = '' AND gone_at IS NULL AND definition IS NOT NULL"
_CATCHING_UP = f"""FROM slots s WHERE outcome = 'pending' AND catchup = 1 AND {not_suspended("s")}
                   AND EXISTS (SELECT 1 FROM dags WHERE name = s.dag AND {FIRING})"""


class DagRow(NamedTuple):
    name: str
    path: str
    definition: str | None
    error: str
    suspended: int
    gone_at: int | None
    changed_at: int
    resumed_at: int
    forgo_until: int
    backlog: int

    @property
    def firing(self) -> bool:
        return not self.suspended and not self.error and self.gone_at is None and self.definition is not None


class SlotRow(NamedTuple):
    entry: str
    first_at: int
    last_at: int
    slots: int
    outcome: str
    catchup: int
    reason: str
    detail: str
    run_id: str


class Progress(NamedTuple):
    """Of the catch-up that is under way."""

    started_at: int
    total: int = 0
    dispatched: int = 0
    skipped: int = 0


def all_dags(tx: Tx) -> list[DagRow]:
    return _select_dags(tx, "1 = 1")


def present_dags(tx: Tx) -> list[DagRow]:
    return _select_dags(tx, "gone_at IS NULL")


def due(tx: Tx, limit: int) -> list[DagRow]:
    return _select_dags(tx, "wake_at <= ? ORDER BY wake_at LIMIT ?", tx.now, limit)


def dag_row(tx: Tx, name: str) -> DagRow | None:
    return next(iter(_select_dags(tx, "name = ?", name)), None)


def dag_row_at(tx: Tx, path: str) -> DagRow | None:
    return next(iter(_select_dags(tx, "path = ? AND gone_at IS NULL", shorten(path, 4096))), None)


def invalid_dags(tx: Tx) -> list[str]:
    return tx.column("SELECT name FROM dags WHERE error <> '' AND gone_at IS NULL ORDER BY name")


def update_dag(tx: Tx, name: str, **columns: object) -> None:
    assignments = ", ".join(f"{column} = ?" for column in columns)
    tx.defer(f"UPDATE dags SET {assignments} WHERE name = ?", *columns.values(), name)


def ensure_dag(tx: Tx, name: str, path: str) -> None:
    tx.insert("dags", {"name": name, "path": path}, "ON CONFLICT DO NOTHING")


def wake(tx: Tx, name: str) -> None:
    update_dag(tx, name, wake_at=0)
    tx.notify(Topic.SCHEDULE)


def wake_all(tx: Tx, unchanged_until: int) -> None:
    """Have every schedule looked at again, as if it had been edited no earlier than that."""
    sql = f"""UPDATE dags SET wake_at = 0, changed_at = CASE WHEN changed_at < ? THEN ? ELSE changed_at END
              WHERE {FIRING} AND name IN (SELECT dag FROM entries)"""
    tx.run(sql, unchanged_until, unchanged_until)


def with_backlog(tx: Tx, attempts: Sequence[int]) -> set[str]:
    """Those of these attempts' DAGs whose slots may be waiting for one to end."""
    sql = "SELECT name FROM dags WHERE backlog > 0 AND name IN (SELECT dag FROM attempts WHERE id IN ({}))"
    return {name for some in batched(attempts) for name in tx.column(sql.format(marks(some)), *some)}


def next_wake(tx: Tx) -> int | None:
    wake_at: int | None = tx.value("SELECT min(wake_at) FROM dags WHERE wake_at IS NOT NULL")
    return wake_at


def prune_gone(tx: Tx, before: int, limit: int) -> None:
    """Forget the schedule state of DAGs whose files have been gone since `before`."""
    for row in _select_dags(tx, "gone_at < ? LIMIT ?", before, limit):
        if lost := firings.pending(tx, row.name, 1):
            message = f"{row.name} got no run for {lost[0].cause}, or any firing after it: its file is gone"
            events.add(tx, Event(EventType.SLOT_MISSED, message, row.name))
        for table in (
            "entries",
            "entry_pauses",
            "slots",
            "breakers",
            "breaker_transitions",
            "firings",
            "webhooks",
        ):
            tx.defer(f"DELETE FROM {table} WHERE dag = ?", row.name)
        tx.defer("DELETE FROM outlooks WHERE dag = ? AND overdue_at IS NULL", row.name)
        triggers.configure(tx, row.name, (), ())
        tx.defer("DELETE FROM dags WHERE name = ?", row.name)
        definitions.drop_unused(tx, [row.definition or ""])


def entries(tx: Tx, dag: str) -> dict[str, EntryState]:
    rows = tx.rows(f"SELECT {', '.join(EntryState._fields)} FROM entries WHERE dag = ?", dag)
    return {state.entry: state for state in map(EntryState._make, rows)}


def next_slots(tx: Tx, except_entry: str) -> dict[str, int]:
    """By DAG, for those that are firing."""
    sql = f"""SELECT dag, min(coalesce(due_at, next_slot)) FROM entries JOIN dags ON name = dag
              WHERE next_slot IS NOT NULL AND entry <> ? AND {FIRING} AND {not_suspended("entries")}
              GROUP BY dag"""
    return dict(tx.rows(sql, except_entry))


def save_entries(tx: Tx, dag: str, before: Mapping[str, EntryState], after: Mapping[str, EntryState]) -> None:
    for key in before.keys() - after.keys():
        tx.defer("DELETE FROM entries WHERE dag = ? AND entry = ?", dag, key)
    updates = ", ".join(f"{name} = excluded.{name}" for name in EntryState._fields[1:])
    upsert = f"ON CONFLICT (dag, entry) DO UPDATE SET {updates}"
    for key, state in after.items():
        if state != before.get(key):
            tx.insert("entries", {"dag": dag, **state._asdict()}, upsert)


def note_success(tx: Tx, dag: str, entry: str, run_id: str) -> None:
    sql = "UPDATE entries SET last_success_at = ?, last_success_run = ? WHERE dag = ? AND entry = ?"
    tx.defer(sql, tx.now, run_id, dag, entry)


def backlog(tx: Tx, dag: str) -> list[Slot]:
    rows = tx.rows("SELECT first_at, entry, catchup FROM slots WHERE dag = ? AND outcome = 'pending'", dag)
    return [Slot(at, entry, bool(catchup)) for at, entry, catchup in rows]


def backlog_size(tx: Tx) -> int:
    return int(tx.value("SELECT count(*) FROM slots WHERE outcome = 'pending'"))


def record(tx: Tx, dag: str, decisions: Iterable[Decision], pending: Iterable[Slot]) -> None:
    """Write each slot's outcome, oldest first so that a skip can join the row before it."""
    was_pending = set(pending)
    for decision in sorted(decisions, key=lambda each: each.slot.at):
        slot = decision.slot
        if slot in was_pending:
            tx.defer(
                "DELETE FROM slots WHERE dag = ? AND entry = ? AND first_at = ?", dag, slot.entry, slot.at
            )
        row = _slot_row(decision)
        if isinstance(decision, Skip):
            _count_skips(tx, row)
            _add_skip(tx, dag, row)
            continue
        # An entry that was removed and added again may meet a slot of its former self.
        tx.insert("slots", {"dag": dag, **row._asdict()}, "ON CONFLICT DO NOTHING")


def _slot_row(decision: Decision) -> SlotRow:
    at, entry, catchup = decision.slot
    row = SlotRow(entry, at, at, 1, Outcome.PENDING.value, catchup, "", "", "")
    match decision:
        case Dispatch(_, run_id, detail):
            return row._replace(outcome=Outcome.DISPATCHED.value, run_id=run_id, detail=detail)
        case Skip(_, reason, last_at, slots, detail):
            skipped = row._replace(outcome=Outcome.SKIPPED.value, reason=reason.value, detail=detail)
            return skipped._replace(last_at=last_at, slots=slots)
    return row


def _count_skips(tx: Tx, row: SlotRow) -> None:
    tail = "ON CONFLICT (reason) DO UPDATE SET total = skip_totals.total + excluded.total"
    tx.insert("skip_totals", {"reason": row.reason, "total": row.slots}, tail)


def _add_skip(tx: Tx, dag: str, row: SlotRow) -> None:
    """It joins the row before it if that has the same reason, and else gets one of its own."""
    previous = """dag = ? AND entry = ? AND reason = ? AND detail = ? AND last_at < ? AND first_at =
                  (SELECT max(first_at) FROM slots WHERE dag = ? AND entry = ? AND first_at <= ?)"""
    which = (dag, row.entry, row.reason, row.detail, row.first_at, dag, row.entry, row.first_at)
    sql = f"""INSERT INTO slots (dag, {", ".join(SlotRow._fields)}) SELECT ?, {marks(row)}
              WHERE NOT EXISTS (SELECT 1 FROM slots WHERE {previous}) ON CONFLICT DO NOTHING"""
    tx.defer(sql, dag, *row, *which)
    tx.defer(
        f"UPDATE slots SET last_at = ?, slots = slots + ? WHERE {previous}", row.last_at, row.slots, *which
    )


def recent_slots(tx: Tx, dag: str, limit: int) -> list[SlotRow]:
    sql = f"SELECT {', '.join(SlotRow._fields)} FROM slots WHERE dag = ? ORDER BY last_at DESC LIMIT ?"
    return [SlotRow._make(row) for row in tx.rows(sql, dag, limit)]


def skip_totals(tx: Tx) -> dict[str, int]:
    return dict(tx.rows("SELECT reason, total FROM skip_totals"))


def progress(tx: Tx) -> Progress | None:
    sql = "SELECT catchup_started_at, catchup_total, catchup_dispatched, catchup_skipped FROM lease"
    [(started_at, *counts)] = tx.rows(sql)
    return None if started_at is None else Progress(started_at, *counts)


def save_progress(tx: Tx, value: Progress | None) -> None:
    sql = """UPDATE lease SET catchup_started_at = ?, catchup_total = ?,
             catchup_dispatched = ?, catchup_skipped = ?"""
    tx.defer(sql, *(value or (None, 0, 0, 0)))


def is_catching_up(tx: Tx) -> bool:
    return bool(tx.value(f"SELECT 1 {_CATCHING_UP} LIMIT 1"))


def catchup_backlog(tx: Tx) -> int:
    return int(tx.value(f"SELECT count(*) {_CATCHING_UP}"))


def _select_dags(tx: Tx, where: str, *arguments: object) -> list[DagRow]:
    sql = f"SELECT {', '.join(DagRow._fields)} FROM dags WHERE {where}"
    return [DagRow._make(row) for row in tx.rows(sql, *arguments)]
