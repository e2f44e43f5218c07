"""Pieces of large messages from workers, kept until the message is whole and has been used."""

import hashlib

from dagu_common.clock import HOUR
from dagu_coordinator.store.transaction import Tx


def add(tx: Tx, digest: str, start: int, data: bytes) -> None:
    tail = "ON CONFLICT (digest, start) DO UPDATE SET data = excluded.data, stored_at = excluded.stored_at"
    tx.insert("uploads", {"digest": digest, "start": start, "stored_at": tx.now, "data": data}, tail)


def assembled(tx: Tx, digest: str) -> bytes | None:
    """None if a piece is missing."""
    whole = bytearray()
    for start, data in tx.rows("SELECT start, data FROM uploads WHERE digest = ? ORDER BY start", digest):
        whole[start : start + len(data)] = data
    return bytes(whole) if hashlib.sha256(whole).hexdigest() == digest else None


def remove(tx: Tx, digest: str) -> None:
    tx.defer("DELETE FROM uploads WHERE digest = ?", digest)


def remove_abandoned(tx: Tx) -> None:
    tx.defer("DELETE FROM uploads WHERE stored_at < ?", tx.now - 6 * HOUR)
