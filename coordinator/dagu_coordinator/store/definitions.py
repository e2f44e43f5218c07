"""Definitions, each stored once under its hash."""

from collections.abc import Iterable, Sequence

from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.store.transaction import Tx, marks


def is_stored(tx: Tx, hash: str) -> bool:
    return bool(tx.value("SELECT 1 FROM definitions WHERE hash = ?", hash))


def add(tx: Tx, definition: pb.Definition) -> None:
    tx.insert("definitions", {"hash": definition.hash, "body": definition.SerializeToString()})


def save(tx: Tx, definition: pb.Definition) -> None:
    if not is_stored(tx, definition.hash):
        add(tx, definition)


def of_attempts(tx: Tx, ids: Sequence[int]) -> dict[str, bytes]:
    """By hash, and not yet parsed. For no more ids than an IN list takes."""
    sql = f"""SELECT hash, body FROM definitions WHERE hash IN (
              SELECT r.definition FROM attempts a CROSS JOIN runs r
              WHERE a.id IN ({marks(ids)}) AND r.id = a.run)"""
    return dict(tx.rows(sql, *ids))


def load(tx: Tx, hash: str) -> pb.Definition:
    return pb.Definition.FromString(tx.value("SELECT body FROM definitions WHERE hash = ?", hash))


def drop_unused(tx: Tx, hashes: Iterable[str]) -> None:
    sql = """DELETE FROM definitions WHERE hash = ?
             AND NOT EXISTS (SELECT 1 FROM runs WHERE definition = ?)
             AND NOT EXISTS (SELECT 1 FROM dags WHERE definition = ?)
             AND NOT EXISTS (SELECT 1 FROM attempts WHERE past_definition = ?)"""
    for hash in set(hashes):
        tx.defer(sql, hash, hash, hash, hash)
