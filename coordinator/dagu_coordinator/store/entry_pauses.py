"""Schedule entries that are suspended on their own, or once were."""

from collections.abc import Mapping

from dagu_coordinator.store.slot_records import EntryPause
from dagu_coordinator.store.transaction import Tx


def not_suspended(table: str) -> str:
    """A condition on a table that has `dag` and `entry`."""
    return f"""NOT EXISTS (SELECT 1 FROM entry_pauses p
               WHERE p.dag = {table}.dag AND p.entry = {table}.entry AND p.suspended = 1)"""


def load(tx: Tx, dag: str) -> dict[str, EntryPause]:
    rows = tx.rows(f"SELECT entry, {', '.join(EntryPause._fields)} FROM entry_pauses WHERE dag = ?", dag)
    return {entry: EntryPause(*fields) for entry, *fields in rows}


def save(tx: Tx, dag: str, before: Mapping[str, EntryPause], after: Mapping[str, EntryPause]) -> None:
    for entry, _ in before.items() - after.items():
        tx.defer("DELETE FROM entry_pauses WHERE dag = ? AND entry = ?", dag, entry)
    for entry, pause in after.items() - before.items():
        tx.insert("entry_pauses", {"dag": dag, "entry": entry, **pause._asdict()})


def counts(tx: Tx) -> dict[str, int]:
    """How many are suspended, by DAG."""
    sql = """SELECT dag, count(*) FROM entry_pauses p JOIN dags ON name = dag
             WHERE p.suspended = 1 AND gone_at IS NULL GROUP BY dag"""
    return dict(tx.rows(sql))
