"""Definitions, each stored once under its hash."""

from collections.abc import Iterable

from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.store.driver import Tx


def save(tx: Tx, definition: pb.Definition) -> None:
    if not tx.value("SELECT 1 FROM definitions WHERE hash = ?", definition.hash):
        tx.insert("definitions", {"hash": definition.hash, "body": definition.SerializeToString()})


def load(tx: Tx, hash: str) -> pb.Definition:
    return pb.Definition.FromString(tx.value("SELECT body FROM definitions WHERE hash = ?", hash))


def drop_unused(tx: Tx, hashes: Iterable[str]) -> None:
    sql = """DELETE FROM definitions WHERE hash = ?
             AND NOT EXISTS (SELECT 1 FROM runs WHERE definition = ?)
             AND NOT EXISTS (SELECT 1 FROM dags WHERE definition = ?)"""
    for hash in set(hashes):
        tx.run(sql, hash, hash, hash)
