"""The workers that a store knows: who they are, and when they were last heard."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from dagu_coordinator.store.driver import Topic, Tx, batched, marks


class Worker(NamedTuple):
    instance: str  # A credential: never show it.
    worker_id: str
    is_local: bool
    labels: dict[str, str]
    slots: int
    draining: bool
    session: str | None
    coordinator: str
    seen_at: int = 0


def everyone(tx: Tx) -> list[Worker]:
    return _select(tx, "1 = 1")


def remote(tx: Tx) -> list[Worker]:
    return _select(tx, "is_local = 0")


def namesakes(tx: Tx, worker: Worker) -> list[Worker]:
    """Those that are stored under its instance or its id."""
    return _select(tx, "instance = ? OR (worker_id = ? AND is_local = 0)", worker.instance, worker.worker_id)


def silent_since(tx: Tx, instance: str, seen_at: int) -> Worker | None:
    """The worker, unless it has been heard again."""
    return next(iter(_select(tx, "instance = ? AND seen_at = ?", instance, seen_at)), None)


def save(tx: Tx, worker: Worker) -> None:
    tx.run("DELETE FROM workers WHERE instance = ?", worker.instance)
    tx.insert("workers", {**worker._asdict(), "labels": json.dumps(worker.labels), "seen_at": tx.now})
    tx.notify(Topic.QUEUE | Topic.STOP)


def update_capacity(tx: Tx, worker: Worker) -> None:
    sql = "UPDATE workers SET slots = ?, draining = ? WHERE instance = ? AND session = ?"
    tx.run(sql, worker.slots, worker.draining, worker.instance, worker.session)
    tx.notify(Topic.QUEUE)


def holds_session(tx: Tx, worker: Worker) -> bool:
    return bool(tx.value("SELECT session FROM workers WHERE instance = ?", worker.instance) == worker.session)


def end_session(tx: Tx, worker: Worker) -> None:
    sql = "UPDATE workers SET session = NULL WHERE instance = ? AND session = ?"
    tx.run(sql, worker.instance, worker.session)


def note_heard(tx: Tx, sessions: Sequence[str]) -> set[str]:
    """Returns the sessions that the store still knows."""
    known: set[str] = set()
    for some in batched(sessions):
        sql = f"UPDATE workers SET seen_at = ? WHERE session IN ({marks(some)}) RETURNING session"
        known.update(tx.column(sql, tx.now, *some))
    return known


def last_heard(tx: Tx, *, local: bool) -> dict[str, int]:
    return dict(tx.rows("SELECT instance, seen_at FROM workers WHERE is_local = ?", local))


def doubt(tx: Tx, instance: str) -> int:
    """Note that a heartbeat is stale. Returns for how long that has been known, with no heartbeat since."""
    tx.run("UPDATE workers SET doubted_at = ? WHERE instance = ? AND doubted_at <= seen_at", tx.now, instance)
    return int(tx.now - (tx.value("SELECT doubted_at FROM workers WHERE instance = ?", instance) or tx.now))


def connected(tx: Tx) -> list[Worker]:
    """A session outlives a coordinator that was killed, so that coordinator must still be listed too."""
    alive = "coordinator IN (SELECT instance FROM schedulers WHERE expires_at >= ?)"
    return _select(tx, f"session IS NOT NULL AND (is_local = 1 OR {alive})", tx.now)


def _select(tx: Tx, where: str, *arguments: object) -> list[Worker]:
    sql = f"SELECT {', '.join(Worker._fields)} FROM workers WHERE {where} ORDER BY worker_id"
    return [
        Worker(instance, worker_id, bool(is_local), json.loads(labels), slots, bool(draining), *rest)
        for instance, worker_id, is_local, labels, slots, draining, *rest in tx.rows(sql, *arguments)
    ]
