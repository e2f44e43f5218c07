"""Each DAG's circuit breaker, and the history of its changes. A DAG without one has no row."""

from typing import NamedTuple

from dagu_common.protocol.event_types import EventType
from dagu_coordinator.store import events
from dagu_coordinator.store.breaker_state import Breaker, Circuit
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.transaction import Tx


class Transition(NamedTuple):
    happened_at: int
    from_state: str
    to_state: str
    reason: str
    run_id: str


def load(tx: Tx, dag: str) -> Breaker | None:
    if (Breaker, dag) not in tx.memo:
        row = tx.row(f"SELECT {', '.join(Breaker._fields)} FROM breakers WHERE dag = ?", dag)
        tx.memo[Breaker, dag] = Breaker(row[0], row[1], Circuit(row[2]), *row[3:]) if row else None
    breaker: Breaker | None = tx.memo[Breaker, dag]
    return breaker


def tripped(tx: Tx) -> set[str]:
    """The DAGs whose breaker is not closed."""
    return set(tx.column("SELECT dag FROM breakers WHERE state <> 'closed'"))


def configure(tx: Tx, dag: str, threshold: int, reset_after: int) -> None:
    tx.memo.pop((Breaker, dag), None)
    tx.defer(
        """INSERT INTO breakers (dag, threshold, reset_after) VALUES (?, ?, ?) ON CONFLICT (dag)
           DO UPDATE SET threshold = excluded.threshold, reset_after = excluded.reset_after""",
        *(dag, threshold, reset_after),
    )


def remove(tx: Tx, dag: str) -> None:
    if breaker := load(tx, dag):
        change(tx, dag, breaker, breaker.closed(), "it was removed from the DAG")
        tx.defer("DELETE FROM breakers WHERE dag = ?", dag)
        tx.memo[Breaker, dag] = None


def change(tx: Tx, dag: str, before: Breaker, after: Breaker, reason: str, run_id: str = "") -> None:
    if after != before:
        sql = "UPDATE breakers SET state = ?, failures = ?, opened_at = ?, probe = ? WHERE dag = ?"
        tx.memo[Breaker, dag] = after
        tx.defer(sql, after.state.value, after.failures, after.opened_at, after.probe, dag)
    if after.state is not before.state:
        transition = Transition(tx.now, before.state.value, after.state.value, reason, run_id)
        tx.insert("breaker_transitions", {"dag": dag, **transition._asdict()})
        if after.state is Circuit.OPEN:
            message = f"the circuit breaker of {dag} has opened, so its slots are skipped: {reason}"
            events.add(tx, Event(EventType.BREAKER_OPENED, message, dag, run_id))


def count(tx: Tx, dag: str, run_id: str, succeeded: bool, manual: bool) -> None:
    """Count a scheduled run's final outcome. A person's retry counts only if it settles the probe."""
    before = load(tx, dag)
    if before and (not manual or run_id == before.probe):
        after = before.after(run_id, succeeded, tx.now)
        probe = f"the probe {'succeeded' if succeeded else 'failed'}"
        change(tx, dag, before, after, probe if before.probe else f"{after.failures} failed in a row", run_id)


def history(tx: Tx, dag: str, limit: int) -> list[Transition]:
    sql = f"""SELECT {", ".join(Transition._fields)} FROM breaker_transitions
              WHERE dag = ? ORDER BY id DESC LIMIT ?"""
    return [Transition._make(row) for row in tx.rows(sql, dag, limit)]
