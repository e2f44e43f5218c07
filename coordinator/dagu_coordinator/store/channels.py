"""How far each notification channel has got, and whether it works."""

from collections.abc import Collection
from typing import NamedTuple

from dagu_common.text import shorten
from dagu_coordinator.store import events
from dagu_coordinator.store.transaction import Topic, Tx


class ChannelRow(NamedTuple):
    name: str
    position: int
    memory: str
    delivered: int
    fault: str
    failing_since: int | None


def register(tx: Tx, names: Collection[str]) -> None:
    """A new one starts from now. One that is no longer configured keeps its place, should it come back."""
    rows = [{"name": name, "position": events.last_id(tx)} for name in names]
    tx.insert_all("channels", rows, "ON CONFLICT DO NOTHING")


def named(tx: Tx, names: Collection[str]) -> list[ChannelRow]:
    sql = f"SELECT {', '.join(ChannelRow._fields)} FROM channels ORDER BY name"
    return [row for row in map(ChannelRow._make, tx.rows(sql) if names else ()) if row.name in names]


def advance(tx: Tx, before: ChannelRow, position: int, memory: str, delivered: int) -> bool:
    """It does nothing if a person has moved it meanwhile. A delivery ends any fault."""
    mended = ", fault = '', failing_since = NULL" if delivered else ""
    sql = f"""UPDATE channels SET position = ?, memory = ?, delivered = delivered + ?{mended}
              WHERE name = ? AND position = ? AND memory = ?"""
    return bool(tx.run(sql, position, memory, delivered, before.name, before.position, before.memory))


def set_fault(tx: Tx, name: str, fault: str) -> None:
    since = "coalesce(failing_since, ?)" if fault else "?"
    sql = f"UPDATE channels SET fault = ?, failing_since = {since} WHERE name = ?"
    tx.defer(sql, shorten(fault, 500), tx.now if fault else None, name)


def skip_to(tx: Tx, name: str, position: int) -> None:
    sql = "UPDATE channels SET position = ?, memory = '', fault = '', failing_since = NULL WHERE name = ?"
    tx.defer(sql, position, name)
    tx.notify(Topic.EVENT)
