"""How long history is kept, and removing what is past that."""

from collections.abc import Sequence
from typing import NamedTuple

from dagu_common.clock import DAY, MINUTE
from dagu_coordinator.store import definitions
from dagu_coordinator.store.blobs import owners
from dagu_coordinator.store.transaction import Tx, batched, marks

DEFAULT_DAYS = 30
BATCH = 200
_ACTIVE = "EXISTS (SELECT 1 FROM attempts WHERE run = r.id AND (finished_at IS NULL OR retry_at IS NOT NULL))"
# An entry keeps its last answer however old it is: for a one-shot, that is the only one.
_PRUNE_SLOTS = """
    DELETE FROM slots WHERE dag = ? AND last_at < ? AND outcome <> 'pending'
    AND NOT EXISTS (
        SELECT 1 FROM entries e WHERE e.dag = slots.dag AND e.entry = slots.entry
        AND slots.first_at = (SELECT max(first_at) FROM slots s WHERE s.dag = e.dag AND s.entry = e.entry)
    )"""
_LEAVE_OVER = """INSERT INTO leftovers SELECT a.id, a.dag, r.run_id, a.number
                 FROM attempts a CROSS JOIN runs r WHERE r.id = a.run"""


class Keep(NamedTuple):
    days: int = DEFAULT_DAYS  # Below 0 is for ever.
    runs: int = 0  # Above 0 it applies in place of `days`.

    def falls_back_from(self, before: "Keep") -> bool:
        """Whether it is the default, and may keep less than `before`. Half a file gives just that."""
        return self == Keep() and (bool(before.runs) or not 0 <= before.days <= self.days)


class Leftover(NamedTuple):
    """As much of a removed attempt as finds its files."""

    id: int
    dag: str
    run_id: str
    number: int
    reused: bool  # A new run has taken the run id, and with it the working directory.


def set_rule(tx: Tx, dag: str, keep: Keep) -> None:
    sql = """INSERT INTO retention VALUES (?, ?, ?, 0) ON CONFLICT (dag)
             DO UPDATE SET keep_days = excluded.keep_days, keep_runs = excluded.keep_runs, check_at = 0"""
    tx.defer(sql, dag, keep.days, keep.runs)


def propose(tx: Tx, dag: str, keep: Keep) -> None:
    """Note what a file said. The stored rule decides only once that file is gone."""
    if (before := rule_of(tx, dag)) != keep:
        set_rule(tx, dag, before if keep.falls_back_from(before) else keep)


def rule_after_run(tx: Tx, dag: str, keep: Keep) -> Keep | None:
    """What to pass to `set_rule` now that a run with this retention is made, if anything.

    A run's definition may be old or a copy, so it has a say only if the scheduler has no file.
    """
    row = tx.row("SELECT keep_days, keep_runs, check_at FROM retention WHERE dag = ?", dag)
    if row is None:
        return keep
    stored, check_at = Keep(*row[:2]), row[2]
    if stored != keep and not tx.value("SELECT 1 FROM dags WHERE name = ? AND gone_at IS NULL", dag):
        return stored if keep.falls_back_from(stored) else keep
    return stored if (stored.runs and check_at != 0) or (stored.days >= 0 and check_at is None) else None


def postpone(tx: Tx, dag: str) -> None:
    tx.defer("UPDATE retention SET check_at = ? WHERE dag = ?", tx.now + MINUTE, dag)


def known(tx: Tx) -> list[str]:
    return tx.column("SELECT dag FROM retention ORDER BY dag")


def rule_of(tx: Tx, dag: str) -> Keep:
    return Keep(*(tx.row("SELECT keep_days, keep_runs FROM retention WHERE dag = ?", dag) or ()))


def due(tx: Tx, limit: int) -> list[str]:
    return tx.column("SELECT dag FROM retention WHERE check_at <= ? ORDER BY check_at LIMIT ?", tx.now, limit)


def expired(tx: Tx, dag: str, keep: Keep, limit: int) -> list[int]:
    """Finished runs that `keep` no longer covers, oldest first. Children go with their root."""
    roots = "FROM runs r WHERE r.dag = ? AND r.root IS NULL"
    if keep.runs:
        # Only finished runs count, or a long queue would push out every result as it came.
        finished = f"SELECT r.id {roots} AND NOT {_ACTIVE}"
        newest = tx.value(f"{finished} ORDER BY r.id DESC LIMIT 1 OFFSET ?", dag, keep.runs)
        return tx.column(f"{finished} AND r.id <= ? ORDER BY r.id LIMIT ?", dag, newest or 0, limit)
    if keep.days < 0:
        return []
    cutoff = tx.now - keep.days * DAY
    # Where the search may stop. It is looked for only so far, or each batch would walk all that is left.
    oldest = f"SELECT r.id, r.created_at {roots} ORDER BY r.id LIMIT ?"
    fresh = tx.value(f"SELECT min(id) FROM ({oldest}) o WHERE created_at > ?", dag, limit + BATCH, cutoff)
    recent = "EXISTS (SELECT 1 FROM attempts WHERE run = r.id AND finished_at > ?)"
    sql = f"SELECT r.id {roots} AND r.id < ? AND NOT {_ACTIVE} AND NOT {recent} ORDER BY r.id LIMIT ?"
    return tx.column(sql, dag, fresh or 2**62, cutoff, limit)


def is_active(tx: Tx, root: int) -> bool:
    """Whether the run, or a child that would go with it, has yet to end."""
    return bool(tx.value(f"SELECT 1 FROM runs r WHERE (r.id = ? OR r.root = ?) AND {_ACTIVE}", root, root))


def remove(tx: Tx, roots: Sequence[int]) -> int:
    """Returns how many attempts went. They are leftovers until their logs and directories have gone too."""
    removed = 0
    hashes: set[str] = set()
    for some in batched(roots):
        children = tx.column(f"SELECT id FROM runs WHERE root IN ({marks(some)})", *some)
        for ids in batched([*some, *children]):
            hashes.update(tx.column(f"SELECT definition FROM runs WHERE id IN ({marks(ids)})", *ids))
            past = f"SELECT past_definition FROM attempts WHERE run IN ({marks(ids)})"
            hashes.update(filter(None, tx.column(past, *ids)))
            removed += tx.run(f"{_LEAVE_OVER} AND a.run IN ({marks(ids)})", *ids)
            attempts = f"SELECT id FROM attempts WHERE run IN ({marks(ids)})"
            for table in ("progress", "log_archives"):
                tx.defer(f"DELETE FROM {table} WHERE attempt IN ({attempts})", *ids)
            tx.defer(f"DELETE FROM run_labels WHERE run IN ({marks(ids)})", *ids)
            owners.release(tx, ids)
            tx.defer(f"DELETE FROM questions WHERE run IN ({marks(ids)})", *ids)
            tx.defer(f"DELETE FROM attempts WHERE run IN ({marks(ids)})", *ids)
            tx.defer(f"DELETE FROM runs WHERE id IN ({marks(ids)})", *ids)
    definitions.drop_unused(tx, hashes)
    return removed


def leftovers(tx: Tx) -> list[Leftover]:
    sql = """SELECT attempt, dag, run_id, number,
                    EXISTS (SELECT 1 FROM runs r WHERE r.dag = l.dag AND r.run_id = l.run_id)
             FROM leftovers l ORDER BY attempt LIMIT ?"""
    return [Leftover._make(row) for row in tx.rows(sql, BATCH)]


def forget(tx: Tx, gone: Sequence[Leftover]) -> None:
    tx.run(f"DELETE FROM leftovers WHERE attempt IN ({marks(gone)})", *(each.id for each in gone))


def enforce(tx: Tx, dag: str, keep: Keep) -> int:
    """Remove one batch of a DAG's history, and note when there will be more to remove."""
    roots = expired(tx, dag, keep, BATCH)
    removed = remove(tx, roots)
    days = DEFAULT_DAYS if keep.runs else keep.days
    if days >= 0:
        tx.defer(_PRUNE_SLOTS, dag, tx.now - days * DAY)
    check_at = tx.now if len(roots) == BATCH else _next_check(tx, dag, keep)
    sql = "UPDATE retention SET keep_days = ?, keep_runs = ?, check_at = ? WHERE dag = ?"
    tx.defer(sql, *keep, check_at, dag)
    return removed


def _next_check(tx: Tx, dag: str, keep: Keep) -> int | None:
    roots = "FROM runs WHERE dag = ? AND root IS NULL ORDER BY id"
    if keep.runs:
        return tx.now + MINUTE if tx.value(f"SELECT 1 {roots} LIMIT 1 OFFSET ?", dag, keep.runs) else None
    oldest = tx.value(f"SELECT created_at {roots} LIMIT 1", dag)
    if oldest is None or keep.days < 0:
        return None
    return max(int(oldest) + keep.days * DAY, tx.now + 10 * MINUTE)
