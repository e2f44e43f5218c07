"""Concurrency keys: of a DAG's runs that share one, only the holder is in a line.

The others are parked, where the dispatcher never reads. A run holds its key until its final outcome.
"""

from collections.abc import Iterable
from functools import partial

from dagu_common.protocol.states import State
from dagu_coordinator.store import queues, records
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx

_HAND_OVER = "ON CONFLICT (dag, concurrency_key) DO UPDATE SET run_id = excluded.run_id"


def holder(tx: Tx, dag: str, key: str) -> Attempt | None:
    held = "SELECT run_id FROM key_holders WHERE dag = ? AND concurrency_key = ?"
    found = records.first(
        tx, f"r.dag = ? AND r.run_id = ({held}) AND a.latest = 1", dag, dag, key, by_run=True
    )
    return found if found and found.active else None


def settle(tx: Tx, keys: Iterable[tuple[str, str]]) -> None:
    """After attempts with these DAGs and keys were parked, or their runs ended. An empty key is none."""
    wanted = sorted({each for each in keys if each[1]})
    readers = (partial(read, dag=dag, key=key) for dag, key in wanted for read in (holder, _first_parked))
    found, released = iter(tx.together(readers)), []
    for (dag, key), held, first in zip(wanted, found, found, strict=True):
        if held and held.parked:  # A further attempt of the holder's own.
            released.append(held)
        elif first and (not held or _gives_way(held, first)):
            if held:
                tx.defer("UPDATE attempts SET parked = ? WHERE id = ?", key, held.id)
            tx.insert("key_holders", {"dag": dag, "concurrency_key": key, "run_id": first.run_id}, _HAND_OVER)
            released.append(first)
        elif not held:
            tx.defer("DELETE FROM key_holders WHERE dag = ? AND concurrency_key = ?", dag, key)
    for each in released:
        tx.defer("UPDATE attempts SET parked = '' WHERE id = ?", each.id)
    if released:
        queues.join(tx, [each.run for each in released])


def _first_parked(tx: Tx, dag: str, key: str) -> Attempt | None:
    where = "a.state = 'queued' AND a.parked <> '' AND a.dag = ? AND a.parked = ?"
    return records.first(tx, f"{where} ORDER BY a.priority, a.rank, a.id LIMIT 1", dag, key)


def _gives_way(held: Attempt, other: Attempt) -> bool:
    """One that has not begun lets a more urgent one pass."""
    has_begun = held.state is not State.QUEUED or held.number > 1
    return not has_begun and (other.priority, other.rank) < (held.priority, held.rank)
