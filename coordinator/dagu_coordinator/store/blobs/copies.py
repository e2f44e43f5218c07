"""The rows that say where a blob's bytes are, and when they may go.

A copy is pending while its bytes are written, stored once they are safe, and doomed while they are removed.
Bytes are touched only outside transactions, and only under the copy's own name. So an upload and a removal
of one blob work on different copies, however long either of them is frozen.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

from dagu_common.clock import HOUR, MINUTE
from dagu_coordinator.store.transaction import Tx, batched, marks

_COLUMNS = "name, digest, size, place"
_NAMED = """EXISTS (SELECT 1 FROM run_blobs WHERE digest = b.digest)
            OR EXISTS (SELECT 1 FROM tree_blobs WHERE digest = b.digest)"""


class Copy(NamedTuple):
    name: str
    digest: str
    size: int
    place: str

    @staticmethod
    def new(digest: str, size: int, place: str) -> "Copy":
        return Copy(f"{digest[:2]}/{digest}-{os.urandom(6).hex()}", digest, size, place)


def stored(tx: Tx, digest: str) -> Copy | None:
    row = tx.row(f"SELECT {_COLUMNS} FROM blobs WHERE digest = ? AND state = 'stored'", digest)
    return Copy._make(row) if row else None


def are_stored(tx: Tx, digests: Sequence[str]) -> bool:
    sql = "SELECT count(*) FROM blobs WHERE digest IN ({}) AND state = 'stored'"
    return all(tx.value(sql.format(marks(some)), *some) == len(some) for some in batched(sorted({*digests})))


def stored_in(tx: Tx, place: str, after: str) -> list[Copy]:
    """A page of them, by name."""
    sql = f"SELECT {_COLUMNS} FROM blobs WHERE name > ? AND place = ? AND state = 'stored' ORDER BY name"
    return list(map(Copy._make, tx.rows(f"{sql} LIMIT 500", after, place)))


def totals(tx: Tx) -> dict[str, tuple[int, int]]:
    """For each place, how many blobs it stores and their size."""
    return {place: (count, size) for place, count, size in tx.rows("SELECT * FROM blob_totals")}


def reserve(tx: Tx, copy: Copy) -> None:
    """Before the bytes are written, so that those of a writer which dies are found and removed."""
    tx.insert("blobs", {**copy._asdict(), "state": "pending", "check_at": tx.now + HOUR})


def complete(tx: Tx, copy: Copy, damaged: Copy | None) -> bool:
    """Returns whether the blob is now stored. The caller must name or hold it in this transaction."""
    present = stored(tx, copy.digest)
    is_needless = present is not None and present != damaged  # Another writer was faster.
    if is_needless or tx.value("SELECT state FROM blobs WHERE name = ?", copy.name) != "pending":
        tx.defer("DELETE FROM blobs WHERE name = ?", copy.name)  # It may have been given up and forgotten.
        tx.insert("blobs", {**copy._asdict(), "state": "doomed", "check_at": tx.now})
        return is_needless
    if present:
        _doom(tx, [present], tx.now)
        _count(tx, present, -1)
    tx.defer("UPDATE blobs SET state = 'stored', check_at = NULL WHERE name = ?", copy.name)
    _count(tx, copy, 1)
    return True


def hold(tx: Tx, digest: str, span: int) -> bool:
    """Keep it so long though nothing names it. Returns whether it is stored."""
    sql = "UPDATE blobs SET check_at = ? WHERE digest = ? AND state = 'stored'"
    return bool(tx.run(sql, tx.now + span, digest))


def review(tx: Tx, digests: str, *arguments: object) -> None:
    """Have the blobs that this query gives looked at, once they are no longer held."""
    sql = (
        f"UPDATE blobs SET check_at = coalesce(check_at, ?) WHERE state = 'stored' AND digest IN ({digests})"
    )
    tx.defer(sql, tx.now, *arguments)


def is_any_due(tx: Tx) -> bool:
    return bool(tx.value("SELECT 1 FROM blobs WHERE check_at <= ? LIMIT 1", tx.now))


def condemn(tx: Tx, limit: int) -> list[Copy]:
    """Look at copies that are due. Returns those to remove, which come up again unless they are forgotten."""
    sql = f"SELECT {_COLUMNS}, state, {_NAMED} FROM blobs b WHERE check_at <= ? ORDER BY check_at LIMIT ?"
    doomed = []
    for *columns, state, is_named in tx.rows(sql, tx.now, limit):
        copy = Copy._make(columns)
        if state == "stored" and is_named:
            tx.defer("UPDATE blobs SET check_at = NULL WHERE name = ?", copy.name)
            continue
        doomed.append(copy)
        if state == "stored":
            _count(tx, copy, -1)
            review(tx, "SELECT digest FROM tree_blobs WHERE tree = ?", copy.digest)
            tx.defer("DELETE FROM tree_blobs WHERE tree = ?", copy.digest)
            tx.defer("DELETE FROM snapshots WHERE tree = ?", copy.digest)
    _doom(tx, doomed, tx.now + 5 * MINUTE)
    return doomed


def forget(tx: Tx, removed: Sequence[Copy]) -> None:
    tx.defer(f"DELETE FROM blobs WHERE name IN ({marks(removed)})", *(each.name for each in removed))


def _doom(tx: Tx, doomed: Sequence[Copy], check_at: int) -> None:
    if names := [each.name for each in doomed]:
        sql = f"UPDATE blobs SET state = 'doomed', check_at = ? WHERE name IN ({marks(names)})"
        tx.defer(sql, check_at, *names)


def _count(tx: Tx, copy: Copy, sign: int) -> None:
    tail = """ON CONFLICT (place) DO UPDATE
              SET blobs = blob_totals.blobs + excluded.blobs, size = blob_totals.size + excluded.size"""
    tx.insert("blob_totals", {"place": copy.place, "blobs": sign, "size": sign * copy.size}, tail)
