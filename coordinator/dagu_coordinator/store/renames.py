"""Giving everything that is kept under one DAG's name to another name, and the record of having done so."""

from collections.abc import Mapping
from typing import NamedTuple

from dagu_common.workflow.definition import amended
from dagu_coordinator.store import definitions, events, schedules, triggers
from dagu_coordinator.store.transaction import Topic, Tx

# Their `dag` is all that changes. What a former DAG of the new name left in them is dropped.
SIMPLE_TABLES = (
    "breaker_transitions",
    "breakers",
    "deadlines",
    "entries",
    "entry_pauses",
    "firings",
    "imported_suspensions",
    "key_holders",
    "outlooks",
    "retention",
    "run_labels",
    "slots",
    "trigger_sources",
    "watches",
    "webhooks",
)
_OWN_STATE = "scope IN ('dag', 'root_dag') AND namespace = ?"
_OF_RUNS = "run IN (SELECT id FROM runs WHERE dag = ?)"  # `attempts.dag` has no index.


class Rename(NamedTuple):
    old_name: str
    new_name: str
    old_path: str
    new_path: str
    is_on_disk: int = 0
    id: int = 0


def add(tx: Tx, rename: Rename) -> None:
    tx.insert("renames", dict(zip(Rename._fields[:4], rename, strict=False)))
    tx.notify(Topic.SCHEDULE)


def recorded(tx: Tx) -> list[Rename]:
    return list(map(Rename._make, tx.rows(f"SELECT {', '.join(Rename._fields)} FROM renames ORDER BY id")))


def names(tx: Tx) -> set[str]:
    """Those of which a scan may still tell what was true before a rename."""
    return {name for each in recorded(tx) for name in (each.old_name, each.new_name)}


def mark_on_disk(tx: Tx, rename: Rename) -> None:
    tx.defer("UPDATE renames SET is_on_disk = 1 WHERE id = ?", rename.id)
    tx.notify(Topic.SCHEDULE)


def forget(tx: Tx, rename: Rename) -> None:
    tx.defer("DELETE FROM renames WHERE id = ?", rename.id)


def has_state(tx: Tx, dag: str) -> bool:
    return bool(tx.value(f"SELECT 1 FROM state WHERE {_OWN_STATE} LIMIT 1", dag))


def run_ids(tx: Tx, dag: str) -> list[str]:
    return tx.column("SELECT run_id FROM runs WHERE dag = ?", dag)


def first_name(tx: Tx, run: int) -> str:
    """The name that a run was made under, if its DAG has been renamed since."""
    return str(tx.value("SELECT first_dag FROM runs WHERE id = ?", run) or "")


def move(tx: Tx, rename: Rename, backlog_ids: Mapping[str, str]) -> None:
    """The new name must have no runs and no state. `backlog_ids` are waiting slots' run ids, old to new."""
    old, new = rename.old_name, rename.new_name
    _clear(tx, new)
    for before, after in backlog_ids.items():
        tx.defer("UPDATE deadlines SET run_id = ? WHERE dag = ? AND run_id = ?", after, old, before)
    _move_events(tx, old, new)
    for table in (*SIMPLE_TABLES, "leftovers"):
        tx.defer(f"UPDATE {table} SET dag = ? WHERE dag = ?", new, old)
    tx.defer(f"UPDATE state SET namespace = ? WHERE {_OWN_STATE}", new, old)
    tx.defer(f"UPDATE attempts SET dag = ? WHERE {_OF_RUNS}", new, old)
    first = "CASE WHEN first_dag = '' THEN dag ELSE first_dag END"
    tx.defer(f"UPDATE runs SET dag = ?, first_dag = {first} WHERE dag = ?", new, old)
    tx.defer("UPDATE dags SET name = ? WHERE name = ?", new, old)
    _amend_definitions(tx, rename)
    tx.notify(Topic.EVERYTHING)


def move_queue(tx: Tx, rename: Rename) -> None:
    """After `move`, for a DAG whose queue is called after it, so that a retry waits beside new runs."""
    old, new = rename.old_name, rename.new_name
    tx.defer("UPDATE runs SET queue = ? WHERE dag = ? AND queue = ?", new, new, old)


def _clear(tx: Tx, dag: str) -> None:
    triggers.configure(tx, dag, (), ())
    for table in SIMPLE_TABLES:
        tx.defer(f"DELETE FROM {table} WHERE dag = ?", dag)
    if row := schedules.dag_row(tx, dag):
        tx.defer("DELETE FROM dags WHERE name = ?", dag)
        definitions.drop_unused(tx, [row.definition or ""])


def _move_events(tx: Tx, old: str, new: str) -> None:
    """An end that a trigger has yet to count keeps its name. No past end counts for the new name."""
    awaited = "EXISTS (SELECT 1 FROM trigger_sources s WHERE s.source = ? AND s.position < events.id)"
    tx.defer(f"UPDATE events SET dag = ? WHERE dag = ? AND NOT (status <> '' AND {awaited})", new, old, old)
    tx.defer("UPDATE trigger_sources SET position = ? WHERE source = ?", events.last_id(tx), new)


def _amend_definitions(tx: Tx, rename: Rename) -> None:
    """Their text stays. A worker takes the name from them, so a retry would otherwise go by the old one."""
    new = rename.new_name
    sql = "SELECT definition FROM runs WHERE dag = ? UNION SELECT definition FROM dags WHERE name = ?"
    hashes = list(filter(None, tx.column(sql, new, new)))
    for hash in hashes:
        before = definitions.load(tx, hash)
        path = rename.new_path if before.path == rename.old_path else before.path
        definitions.save(tx, after := amended(before, name=new, path=path))
        tx.defer("UPDATE runs SET definition = ? WHERE definition = ? AND dag = ?", after.hash, hash, new)
        tx.defer("UPDATE dags SET definition = ? WHERE definition = ? AND name = ?", after.hash, hash, new)
    definitions.drop_unused(tx, hashes)
