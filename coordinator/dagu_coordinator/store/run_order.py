"""Making room among the ids of runs for ones that happened earlier.

Every list, date range and retention rule relies on ids rising with time. So a block of ids is reserved, and
the runs that are newer than the oldest newcomer move into it, newest first, leaving gaps for the newcomers.
After each commit the stored runs are in the order that they had, and those created meanwhile come after.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dagu_coordinator.store.transaction import Tx

# Every column that holds the id of a run.
REFERENCES = (
    ("runs", "id"),
    ("runs", "parent"),
    ("runs", "root"),
    ("attempts", "run"),
    ("run_labels", "run"),
    ("run_blobs", "run"),
    ("questions", "run"),
)


class Room(NamedTuple):
    first: int  # The runs from this id up to `start` have to move.
    start: int  # Of the reserved ids.


def reserve(tx: Tx, oldest: int, newcomers: int) -> Room:
    sql = "SELECT id FROM runs WHERE created_at > ? ORDER BY created_at, id LIMIT 1"
    first, start = tx.value(sql, oldest), _last_id(tx) + 1
    room = Room(first or start, start)
    last = start + (start - room.first) + newcomers
    if tx.is_remote:
        tx.value("SELECT setval(pg_get_serial_sequence('runs', 'id'), ?)", last)
    elif not tx.run("UPDATE sqlite_sequence SET seq = ? WHERE name = 'runs'", last):
        tx.run("INSERT INTO sqlite_sequence (name, seq) VALUES ('runs', ?)", last)
    return room


def in_the_way(tx: Tx, room: Room) -> list[tuple[int, int]]:
    """When each run that has to move was created, and its id, in order."""
    return tx.rows("SELECT created_at, id FROM runs WHERE id >= ? AND id < ? ORDER BY id", *room)


def move(tx: Tx, moves: Sequence[tuple[int, int]]) -> None:
    """Each is an old id and a new one."""
    for table, column in REFERENCES:
        for old, new in moves:
            tx.defer(f"UPDATE {table} SET {column} = ? WHERE {column} = ?", new, old)


def _last_id(tx: Tx) -> int:
    """The highest that was ever given, since none may be used twice."""
    if tx.is_remote:
        return int(tx.value("SELECT nextval(pg_get_serial_sequence('runs', 'id'))"))
    return int(tx.value("SELECT seq FROM sqlite_sequence WHERE name = 'runs'") or 0)
