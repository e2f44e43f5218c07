"""What names a blob, and so keeps it and may read it: a run, or the tree of a run's dependencies."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dagu_common.clock import MINUTE
from dagu_coordinator.store.blobs import copies
from dagu_coordinator.store.transaction import Tx, batched, marks

SNAPSHOT_HOLD = MINUTE  # Time enough to store the run that a snapshot was taken for.

_AGAIN = "ON CONFLICT (run, digest) DO UPDATE SET is_tree = 1 WHERE excluded.is_tree = 1"


class Snapshot(NamedTuple):
    source: str
    fingerprint: str
    tree: str


def give(tx: Tx, owned: Iterable[tuple[int, str]], *, is_tree: bool) -> None:
    """To each of these runs, a blob that is stored."""
    tx.insert_all(
        "run_blobs", [{"run": run, "digest": each, "is_tree": is_tree} for run, each in owned], _AGAIN
    )


def release(tx: Tx, runs: Sequence[int]) -> None:
    copies.review(tx, f"SELECT digest FROM run_blobs WHERE run IN ({marks(runs)})", *runs)
    tx.defer(f"DELETE FROM run_blobs WHERE run IN ({marks(runs)})", *runs)


def has_tree(tx: Tx, run: int, digest: str) -> bool:
    return bool(tx.value("SELECT is_tree FROM run_blobs WHERE run = ? AND digest = ?", run, digest))


def may_read(tx: Tx, run: int, dependencies: str, digest: str) -> bool:
    sql = """SELECT 1 FROM run_blobs WHERE run = ? AND digest = ?
             UNION ALL SELECT 1 FROM tree_blobs WHERE tree = ? AND digest = ?"""
    return bool(tx.value(sql, run, digest, dependencies, digest))


def sizes_of(tx: Tx, run: int, digests: Sequence[str]) -> dict[str, int]:
    """Those of these blobs that the run names itself."""
    sql = """SELECT b.digest, b.size FROM run_blobs r CROSS JOIN blobs b
             WHERE r.run = ? AND r.digest IN ({}) AND b.digest = r.digest AND b.state = 'stored' """
    return dict(row for some in batched(digests) for row in tx.rows(sql.format(marks(some)), run, *some))


def snapshot_of(tx: Tx, source: str, fingerprint: str) -> tuple[str, int] | None:
    """Its tree, and for how much longer that is held."""
    sql = """SELECT s.tree, coalesce(b.check_at, 0) FROM snapshots s CROSS JOIN blobs b
             WHERE s.source = ? AND s.fingerprint = ? AND b.digest = s.tree AND b.state = 'stored' """
    row = tx.row(sql, source, fingerprint)
    return (row[0], row[1] - tx.now) if row else None


def save_snapshot(tx: Tx, snapshot: Snapshot, listed: Sequence[str]) -> bool:
    """Returns False if one of its blobs has gone since it was put."""
    if not copies.are_stored(tx, [snapshot.tree, *listed]):
        return False
    rows = [{"tree": snapshot.tree, "digest": digest} for digest in sorted({*listed})]
    tx.insert_all("tree_blobs", rows, "ON CONFLICT DO NOTHING")
    members = "SELECT digest FROM tree_blobs WHERE tree = ?"
    tx.defer(
        f"UPDATE blobs SET check_at = NULL WHERE state = 'stored' AND digest IN ({members})", snapshot.tree
    )
    tx.defer("DELETE FROM snapshots WHERE source = ?", snapshot.source)
    tx.insert("snapshots", snapshot._asdict())
    return copies.hold(tx, snapshot.tree, SNAPSHOT_HOLD)


def distrust_snapshots(tx: Tx, digest: str) -> None:
    """A blob is lost, so the next run of a tree that has it must put it again."""
    trees = "SELECT CAST(? AS TEXT) UNION ALL SELECT tree FROM tree_blobs WHERE digest = ?"
    tx.defer(f"DELETE FROM snapshots WHERE tree IN ({trees})", digest, digest)
