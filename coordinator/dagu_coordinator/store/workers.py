"""The workers that a store knows: who they are, and when they were last heard."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from dagu_common.protocol.features import EXTRA
from dagu_coordinator.store.transaction import Topic, Tx, batched, marks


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
    lease: int = 0  # It is not given up within this long of a confirmed heartbeat.
    supervisor: str = ""  # Shared by the processes of one worker, and as secret as the instance.
    process: int = 0
    features: str = ""

    def lacks(self, needs: str) -> list[str]:
        """The features without which it cannot take a run."""
        return [each for each in self.misses(needs) if not each.startswith(EXTRA)]

    def misses(self, needs: str) -> list[str]:
        """Those features, and the extras that the run would use."""
        return sorted({*needs.split(",")} - {*self.features.split(",")}) if needs else []

    def is_sibling_of(self, other: "Worker") -> bool:
        return bool(self.supervisor) and self.supervisor == other.supervisor and self.process != other.process


class Heard(NamedTuple):
    seen_at: int
    lease: int


def everyone(tx: Tx) -> list[Worker]:
    return _select(tx, "replaced = 0")


def remote(tx: Tx) -> list[Worker]:
    return _select(tx, "is_local = 0 AND replaced = 0")


def namesakes(tx: Tx, worker: Worker) -> list[Worker]:
    """Those that are stored under its instance or its id."""
    return _select(
        tx,
        "instance = ? OR (worker_id = ? AND is_local = 0 AND replaced = 0)",
        worker.instance,
        worker.worker_id,
    )


def remove_if_silent(tx: Tx, instance: str, seen_at: int) -> Worker | None:
    """One statement decides, since a heartbeat may be recorded and confirmed at any moment."""
    found = _select(tx, "instance = ?", instance)
    return (
        found[0]
        if tx.run("DELETE FROM workers WHERE instance = ? AND seen_at = ?", instance, seen_at)
        else None
    )


def remove(tx: Tx, instance: str) -> None:
    tx.defer("DELETE FROM workers WHERE instance = ?", instance)


def mark_replaced(tx: Tx, instance: str) -> None:
    tx.defer("UPDATE workers SET replaced = 1, session = NULL WHERE instance = ?", instance)


def save(tx: Tx, worker: Worker) -> None:
    remove(tx, worker.instance)
    tx.insert("workers", {**worker._asdict(), "labels": json.dumps(worker.labels), "seen_at": tx.now})
    tx.notify(Topic.QUEUE | Topic.STOP)


def update_capacity(tx: Tx, worker: Worker) -> None:
    sql = "UPDATE workers SET slots = ?, draining = ? WHERE instance = ? AND session = ?"
    tx.defer(sql, worker.slots, worker.draining, worker.instance, worker.session)
    tx.notify(Topic.QUEUE)


def holds_session(tx: Tx, worker: Worker) -> bool:
    return bool(tx.value("SELECT session FROM workers WHERE instance = ?", worker.instance) == worker.session)


def end_session(tx: Tx, worker: Worker) -> None:
    sql = "UPDATE workers SET session = NULL WHERE instance = ? AND session = ?"
    tx.defer(sql, worker.instance, worker.session)


def note_heard(tx: Tx, sessions: Sequence[str]) -> set[str]:
    """Returns those that were recorded. A row that a transaction is changing is left for the next time."""
    recorded: set[str] = set()
    for some in batched(sessions):
        free = f"SELECT instance FROM workers WHERE session IN ({marks(some)}) {tx.dialect['skip_locked']}"
        sql = f"UPDATE workers SET seen_at = ? WHERE instance IN ({free}) RETURNING session"
        recorded.update(tx.column(sql, tx.now, *some))
    return recorded


def roll_call(tx: Tx) -> tuple[set[str], dict[str, Heard]]:
    """Every session that is current, and when each remote worker was last heard."""
    rows = tx.rows("SELECT session, is_local, instance, seen_at, lease FROM workers")
    return {row[0] for row in rows}, {row[2]: Heard(*row[3:]) for row in rows if not row[1]}


def local_heartbeats(tx: Tx) -> dict[str, int]:
    return dict(tx.rows("SELECT instance, seen_at FROM workers WHERE is_local = 1"))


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
