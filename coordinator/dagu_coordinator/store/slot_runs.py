"""A DAG's runs as its schedule sees them: which slots have one, and what keeps the DAG busy."""

from dagu_common.protocol.states import State
from dagu_coordinator.store import records
from dagu_coordinator.store.records import Attempt, Cause, Priority
from dagu_coordinator.store.transaction import Tx


def times_after(tx: Tx, dag: str, entry: str, since: int) -> list[int]:
    sql = "SELECT scheduled_at FROM runs WHERE dag = ? AND entry = ? AND scheduled_at > ?"
    return tx.column(sql, dag, entry, since)


def between(tx: Tx, dag: str, entry: str, start: int, end: int, limit: int) -> dict[int | None, Attempt]:
    """By the time of their slots."""
    where = """r.dag = ? AND r.entry = ? AND r.scheduled_at BETWEEN ? AND ? AND a.latest = 1
               ORDER BY r.scheduled_at LIMIT ?"""
    found = records.select(tx, where, dag, entry, start, end, limit, by_run=True)
    return {run.scheduled_at: run for run in found}


def busy_commands(tx: Tx, dag: str) -> set[str]:
    """A backfill never makes the DAG busy, and neither does a run that only waits for one."""
    sql = """SELECT DISTINCT r.command, a.priority, a.state FROM attempts a CROSS JOIN runs r
             WHERE a.run = r.id AND a.dag = ? AND a.finished_at IS NULL AND a.cause <> ?"""
    rows = tx.rows(sql, dag, Cause.HANDLERS.value)
    backfilling = any(priority == Priority.BACKFILL and state == State.RUNNING for _, priority, state in rows)
    ordinary = [(command, state) for command, priority, state in rows if priority == Priority.NORMAL]
    return {command for command, state in ordinary if state == State.RUNNING or not backfilling}


def other_successes(tx: Tx, dag: str) -> list[int]:
    """When recent runs that the schedule did not make succeeded."""
    newest = records.select(tx, "r.dag = ? AND a.latest = 1 ORDER BY r.id DESC LIMIT 100", dag, by_run=True)
    return [run.finished_at or 0 for run in newest if run.completed and run.entry is None]


def stoppable(tx: Tx, dag: str, command: str | None) -> list[Attempt]:
    """The running runs or, with `command`, those of that command, queued ones too."""
    where = "a.dag = ? AND a.finished_at IS NULL AND a.latest = 1 AND a.stops = 0"
    if command is None:
        return records.select(tx, f"{where} AND a.started_at IS NOT NULL", dag)
    return records.select(
        tx, f"{where} AND r.command = ? AND a.priority = ?", dag, command, Priority.NORMAL.value
    )
