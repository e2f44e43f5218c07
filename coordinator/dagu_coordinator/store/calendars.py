"""The active scheduler's calendars, worked out to days, so that other processes need no file or library."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

from dagu_coordinator.store.transaction import Topic, Tx


class Stored(NamedTuple):
    content: str = ""
    error: str = ""

    @property
    def digest(self) -> str:
        return hashlib.sha256(f"{self.error}\n{self.content}".encode()).hexdigest()


def digests(tx: Tx) -> dict[str, str]:
    return dict(tx.rows("SELECT name, digest FROM calendars"))


def load(tx: Tx, name: str) -> Stored | None:
    row = tx.row("SELECT content, error FROM calendars WHERE name = ?", name)
    return Stored._make(row) if row else None


def errors(tx: Tx) -> dict[str, str]:
    return dict(tx.rows("SELECT name, error FROM calendars WHERE error <> '' ORDER BY name"))


def save(tx: Tx, calendars: Mapping[str, Stored]) -> None:
    """Also wakes the DAGs that shift slots, since their next times may have moved."""
    before, after = digests(tx), {name: stored.digest for name, stored in calendars.items()}
    for name, _ in before.items() - after.items():
        tx.defer("DELETE FROM calendars WHERE name = ?", name)
    for name, digest in after.items() - before.items():
        tx.insert("calendars", {"name": name, "digest": digest, **calendars[name]._asdict()})
    if before != after:
        tx.defer(
            "UPDATE dags SET wake_at = 0 WHERE name IN (SELECT dag FROM entries WHERE due_at IS NOT NULL)"
        )
        tx.notify(Topic.SCHEDULE)
