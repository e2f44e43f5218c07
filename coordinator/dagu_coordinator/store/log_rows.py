"""Live logs as rows, in a PostgreSQL store."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from dagu_coordinator.store.logs import LogDiskError, Piece
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.retention import Leftover
from dagu_coordinator.store.transaction import Tx, batched, marks

if TYPE_CHECKING:
    from dagu_coordinator.store.postgres import PostgresDriver

_KEY = "attempt = ? AND step = ? AND stream = ?"
_ATTEMPTS_AFTER = """
    WITH RECURSIVE found (id) AS (
        SELECT min(attempt) FROM logs WHERE attempt > ?
        UNION ALL SELECT (SELECT min(attempt) FROM logs WHERE attempt > id) FROM found WHERE id IS NOT NULL
    ) SELECT id FROM found WHERE id IS NOT NULL LIMIT 500"""


class DatabaseLogs:
    def __init__(self, driver: "PostgresDriver") -> None:
        self._driver = driver

    def append(self, writer: str, pieces: Sequence[Piece]) -> Sequence[int | LogDiskError]:
        with self._driver.appending(zlib.crc32(writer.encode())) as tx:
            keys = list(dict.fromkeys(piece.key for piece in pieces))
            found = tx.together(partial(_size, attempt=key.attempt, name=key.name) for key in keys)
            sizes = dict(zip(keys, found, strict=True))
            for key, offset, data, _ in pieces:
                if offset <= (size := sizes[key]) < offset + len(data):
                    sizes[key] = offset + len(data)
                    add(tx, key.attempt, key.name, sizes[key], data[size - offset :])
        return [sizes[piece.key] for piece in pieces]

    def size(self, attempt: Attempt, name: str) -> int:
        with self._driver.reading() as tx:
            return _size(tx, attempt, name)

    def read(self, attempt: Attempt, name: str, offset: int, count: int) -> bytes:
        arguments, end = _columns(attempt, name), offset + count
        with self._driver.reading() as tx:
            last = tx.value(f"SELECT min(stop) FROM logs WHERE {_KEY} AND stop >= ?", *arguments, end)
            sql = f"SELECT stop, data FROM logs WHERE {_KEY} AND stop > ? AND stop <= ? ORDER BY stop"
            pieces = tx.rows(sql, *arguments, offset, last or end)
        if not pieces:
            return b""
        first_stop, first = pieces[0]
        skip = offset - (first_stop - len(first))
        return b"".join(data for _, data in pieces)[skip : skip + count]

    def attempts(self) -> Iterator[int]:
        ids = [0]
        while ids:
            with self._driver.reading() as tx:
                ids = tx.column(_ATTEMPTS_AFTER, ids[-1])
            yield from ids

    def sizes(self, attempt: Attempt) -> dict[str, int]:
        sql = "SELECT step || '.' || stream, max(stop) FROM logs WHERE attempt = ? GROUP BY step, stream"
        with self._driver.reading() as tx:
            return dict(tx.rows(sql, attempt.id))

    def release(self, attempt: Attempt, sizes: Mapping[str, int]) -> None:
        sql = f"DELETE FROM logs WHERE {_KEY} AND NOT EXISTS (SELECT 1 FROM logs WHERE {_KEY} AND stop > ?)"
        with self._driver.appending(zlib.crc32((attempt.instance or "").encode())) as tx:
            for name, size in sizes.items():
                tx.defer(sql, *_columns(attempt, name), *_columns(attempt, name), size)

    def remove(self, attempts: Sequence[Leftover]) -> None:
        for ids in batched([attempt.id for attempt in attempts]):
            with self._driver.sharing(urgent=False, patient=True) as tx:
                tx.run(f"DELETE FROM logs WHERE attempt IN ({marks(ids)})", *ids)


def add(tx: Tx, attempt: Attempt, name: str, stop: int, data: bytes) -> None:
    sql = "INSERT INTO logs (attempt, step, stream, stop, data) VALUES (?, ?, ?, ?, ?)"
    tx.defer(sql, *_columns(attempt, name), stop, data)


def _size(tx: Tx, attempt: Attempt, name: str) -> int:
    return int(tx.value(f"SELECT max(stop) FROM logs WHERE {_KEY}", *_columns(attempt, name)) or 0)


def _columns(attempt: Attempt, name: str) -> tuple[int, str, str]:
    step, _, stream = name.rpartition(".")
    return attempt.id, step, stream
