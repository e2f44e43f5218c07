"""Step logs: files beside a SQLite store, and rows in a PostgreSQL one."""

import os
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

from dagu_common.config import Config
from dagu_common.errors import UnavailableError, explain
from dagu_common.file_names import file_name, run_directory
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.retention import Leftover
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx, batched, marks

if TYPE_CHECKING:
    from dagu_coordinator.store.postgres import PostgresDriver

STREAMS = ("stdout", "stderr")
_BLOCK_BYTES = 1 << 20


class LogDiskError(UnavailableError):
    """Logs cannot be written, though the store itself may be well."""


class LogKey(NamedTuple):
    attempt: Attempt
    step: str
    stream: str


class Piece(NamedTuple):
    key: LogKey
    offset: int
    data: bytes
    final: bool


class Logs(Protocol):
    def append(self, writer: str, pieces: Sequence[Piece]) -> Sequence[int | LogDiskError]:
        """Store whatever is new and leaves no gap. Returns each log's size afterwards, or why it failed."""

    def size(self, key: LogKey) -> int: ...

    def read(self, key: LogKey, offset: int, count: int) -> bytes: ...

    def remove(self, attempts: Sequence[Leftover]) -> None: ...


def open_logs(config: Config, store: Store) -> Logs:
    if config.store_url:
        return DatabaseLogs(cast("PostgresDriver", store.driver))
    return FileLogs(config.log_dir)


def blocks(logs: Logs, key: LogKey, offset: int = 0) -> Iterator[bytes]:
    """A log from `offset` to its present end, in constant memory."""
    while data := logs.read(key, offset, _BLOCK_BYTES):
        offset += len(data)
        yield data


class FileLogs:
    def __init__(self, root: str) -> None:
        self._root = root

    def directory(self, attempt: Attempt | Leftover) -> str:
        # The id keeps a new run from meeting the leftovers of a removed one with the same run id.
        return (
            f"{run_directory(self._root, attempt.dag, attempt.run_id)}/attempt-{attempt.number}-{attempt.id}"
        )

    def path(self, key: LogKey) -> str:
        return f"{self.directory(key.attempt)}/{file_name(key.step)}.{key.stream}"

    def append(self, writer: str, pieces: Sequence[Piece]) -> Sequence[int | LogDiskError]:
        return [self._append(*piece) for piece in pieces]

    def _append(self, key: LogKey, offset: int, data: bytes, final: bool) -> int | LogDiskError:
        path = self.path(key)
        try:
            if not os.path.exists(path):
                os.makedirs(os.path.dirname(path), exist_ok=True)
            fd = os.open(path, os.O_CREAT | os.O_WRONLY, 0o640)
            try:
                size = os.fstat(fd).st_size
                while offset <= size < offset + len(data):
                    size += os.pwrite(fd, memoryview(data)[size - offset :], size)
                if final:  # Until now the worker could have sent it all again.
                    os.fsync(fd)
            finally:
                os.close(fd)
        except OSError as error:
            return LogDiskError(f"cannot write the log {path}: {error.strerror}")
        return size

    def size(self, key: LogKey) -> int:
        with suppress(OSError):
            return os.path.getsize(self.path(key))
        return 0

    def read(self, key: LogKey, offset: int, count: int) -> bytes:
        try:
            with open(self.path(key), "rb", buffering=0) as file:
                return os.pread(file.fileno(), count, offset)
        except (FileNotFoundError, NotADirectoryError):
            return b""
        except OSError as error:
            raise UnavailableError(f"cannot read the log {explain(error)}") from None

    def remove(self, attempts: Sequence[Leftover]) -> None:
        for directory in map(self.directory, attempts):
            shutil.rmtree(directory, ignore_errors=True)
            with suppress(OSError):  # The run's own goes with its last attempt's.
                os.rmdir(os.path.dirname(directory))


class DatabaseLogs:
    """Steps are known by their file names here too, so that logs can be copied from files."""

    _KEY = "attempt = ? AND step = ? AND stream = ?"

    def __init__(self, driver: "PostgresDriver") -> None:
        self._driver = driver

    def append(self, writer: str, pieces: Sequence[Piece]) -> Sequence[int | LogDiskError]:
        with self._driver.appending(zlib.crc32(writer.encode())) as tx:
            keys = list(dict.fromkeys(piece.key for piece in pieces))
            sizes = dict(zip(keys, tx.together(partial(self._size, key=key) for key in keys), strict=True))
            for key, offset, data, _ in pieces:
                if offset <= (size := sizes[key]) < offset + len(data):
                    sizes[key] = offset + len(data)
                    sql = "INSERT INTO logs (attempt, step, stream, stop, data) VALUES (?, ?, ?, ?, ?)"
                    tx.defer(sql, *_columns(key), sizes[key], data[size - offset :])
        return [sizes[piece.key] for piece in pieces]

    def size(self, key: LogKey) -> int:
        with self._driver.reading() as tx:
            return self._size(tx, key)

    def read(self, key: LogKey, offset: int, count: int) -> bytes:
        arguments, end = _columns(key), offset + count
        with self._driver.reading() as tx:
            last = tx.value(f"SELECT min(stop) FROM logs WHERE {self._KEY} AND stop >= ?", *arguments, end)
            sql = f"SELECT stop, data FROM logs WHERE {self._KEY} AND stop > ? AND stop <= ? ORDER BY stop"
            pieces = tx.rows(sql, *arguments, offset, last or end)
        if not pieces:
            return b""
        first_stop, first = pieces[0]
        skip = offset - (first_stop - len(first))
        return b"".join(data for _, data in pieces)[skip : skip + count]

    def remove(self, attempts: Sequence[Leftover]) -> None:
        for ids in batched([attempt.id for attempt in attempts]):
            with self._driver.sharing(urgent=False, patient=True) as tx:
                tx.run(f"DELETE FROM logs WHERE attempt IN ({marks(ids)})", *ids)

    def _size(self, tx: Tx, key: LogKey) -> int:
        return int(tx.value(f"SELECT max(stop) FROM logs WHERE {self._KEY}", *_columns(key)) or 0)


def _columns(key: LogKey) -> tuple[int, str, str]:
    return key.attempt.id, file_name(key.step), key.stream
