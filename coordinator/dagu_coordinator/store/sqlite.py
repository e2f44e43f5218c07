"""The SQLite driver: one file in WAL mode, synced at every commit."""

import fcntl
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial

from dagu_common import clock
from dagu_common.errors import DaguError, explain
from dagu_coordinator.store.transaction import OutageError, Result, Statement, Topic, Tx, UnstorableError

_BUSY_SECONDS = 10
_SHARED_BYTES = 510, 2**30 + 2  # Their number and their offset, which are part of the file format.
# Other processes' commits are looked for briskly after one, and less and less often after that.
_BRISK_POLL_SECONDS, _POLL_SLOWING, _IDLE_POLL_SECONDS = 0.03, 1.1, 0.3
_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "ceph", "lustre", "afs", "fuse.sshfs", "fuse.glusterfs")


class SqliteDriver:
    dialect = {
        "serial": "INTEGER PRIMARY KEY AUTOINCREMENT",
        "blob": "BLOB",
        "unlogged": "",
        "skip_locked": "",
        "position": "instr",
        "ascii": "",
    }

    def __init__(self, path: str, now: Callable[[], int] = clock.now) -> None:
        if sqlite3.sqlite_version_info < (3, 35):
            raise DaguError(f"SQLite 3.35 or later is needed, and this Python has {sqlite3.sqlite_version}")
        self.name, self._now = path, now
        self._readers: list[sqlite3.Connection] = []
        self._writer_lock, self._closed = threading.Lock(), threading.Event()
        try:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            # Definitions and parameters are in here. SQLite gives its other files the same mode.
            if not os.path.exists(path):
                os.close(os.open(path, os.O_CREAT | os.O_RDONLY, 0o600))
            self._directory = os.open(os.path.dirname(os.path.realpath(path)), os.O_RDONLY)
        except OSError as error:
            raise DaguError(f"cannot create the store: {explain(error)}") from None
        self._close_directory = weakref.finalize(self, os.close, self._directory)
        with self._translated():
            self._writer = self._connect()
            # Changing the mode does not wait for a busy database, as two first starts at once find.
            _when_free(lambda: self._writer.execute("PRAGMA journal_mode = WAL"))
            self._writer.execute("PRAGMA synchronous = FULL")
            self._writer.execute("PRAGMA journal_size_limit = 8388608")

    @contextmanager
    def writing(self, *, patient: bool = False) -> Iterator[Tx]:
        with self._translated(), self._turn(), self._transaction(self._writer, "BEGIN IMMEDIATE") as tx:
            yield tx

    @contextmanager
    def reading(self) -> Iterator[Tx]:
        with self._translated():
            try:
                connection = self._readers.pop()
            except IndexError:
                connection = self._connect()
            try:
                with self._transaction(connection, "BEGIN") as tx:
                    yield tx
            finally:
                self._readers.append(connection)

    def has_table(self, tx: Tx, name: str) -> bool:
        return bool(tx.value("SELECT 1 FROM sqlite_master WHERE name = ?", name))

    def is_used_by_a_service(self, tx: Tx) -> bool:
        """In WAL mode each connection holds a shared lock on these bytes for as long as it is open."""
        descriptor = _lasting_descriptor(self.name, os.stat(self.name).st_ino)
        try:
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, *_SHARED_BYTES)
        except (BlockingIOError, PermissionError):
            return True
        fcntl.lockf(descriptor, fcntl.LOCK_SH, *_SHARED_BYTES)
        return False

    def watch(self, changed: Callable[[Topic], None]) -> None:
        threading.Thread(target=self._poll, args=(changed,), name="store-watcher", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        with self._writer_lock:
            for connection in (*self._readers, self._writer):
                connection.close()
            self._close_directory()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Exclude other writers until the checkpoint that may follow a commit is over too.

        SQLite frees its own lock before that checkpoint, and until 3.51.3 a write from another
        process at that moment can corrupt the database.
        """
        with self._writer_lock:
            if self._closed.is_set():  # The descriptor may be another file's by now.
                raise sqlite3.ProgrammingError("the store is closed")
            _when_free(lambda: fcntl.flock(self._directory, fcntl.LOCK_EX | fcntl.LOCK_NB))
            try:
                yield
            finally:
                fcntl.flock(self._directory, fcntl.LOCK_UN)

    def _poll(self, changed: Callable[[Topic], None]) -> None:
        """The writer's own connection is asked, since its own commits do not change the answer."""
        known, wait = None, _BRISK_POLL_SECONDS
        while not self._closed.wait(wait):
            wait = min(wait * _POLL_SLOWING, _IDLE_POLL_SECONDS)
            with suppress(sqlite3.Error):
                with self._writer_lock:
                    version = self._writer.execute("PRAGMA data_version").fetchall()
                if version != known:
                    known, wait = version, _BRISK_POLL_SECONDS
                    changed(Topic.EVERYTHING)

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(
            self.name,
            timeout=_BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=512,
        )

    @contextmanager
    def _transaction(self, connection: sqlite3.Connection, begin: str) -> Iterator[Tx]:
        connection.execute(begin)
        try:
            yield (tx := Tx(partial(self._send, connection), self._now, self.dialect, remote=False))
            tx.flush()
            connection.execute("COMMIT")
        finally:
            if connection.in_transaction:
                connection.execute("ROLLBACK")

    def _send(
        self, connection: sqlite3.Connection, deferred: list[Statement], asked: list[Statement]
    ) -> list[Result]:
        try:
            for statement in deferred:
                connection.execute(*statement)
            return [
                Result((cursor := connection.execute(*each)).fetchall(), cursor.rowcount) for each in asked
            ]
        except (sqlite3.DataError, OverflowError, UnicodeError) as error:
            raise UnstorableError(f"the store cannot hold one of these values: {error}") from None
        except sqlite3.DatabaseError:
            with self._translated():
                raise

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            if type(error) not in (sqlite3.OperationalError, sqlite3.DatabaseError):
                raise
            reason = "another process has held it locked for too long" if "locked" in str(error) else error
            raise OutageError(f"cannot use the store {self.name}: {reason}") from None


@cache
def _lasting_descriptor(path: str, inode: int) -> int:
    """It is never closed, since that would drop every lock that this process has on the file."""
    return os.open(path, os.O_RDWR)


def _when_free(attempt: Callable[[], object]) -> None:
    """Repeat something that fails at once while another process has a lock."""
    deadline, pause = time.monotonic() + _BUSY_SECONDS, 0.001
    while True:
        try:
            attempt()
        except (BlockingIOError, sqlite3.OperationalError) as error:
            if isinstance(error, sqlite3.OperationalError) and "locked" not in str(error):
                raise
            if time.monotonic() > deadline:
                raise sqlite3.OperationalError("database is locked") from None
            time.sleep(pause)
            pause = min(2 * pause, 0.01)
        else:
            return


def network_file_system(path: str, mounts: str = "/proc/self/mounts") -> str | None:
    """The type of the network file system that `path` is on, where SQLite's locks do not work."""
    path, kind, longest = os.path.realpath(path), "", 0
    with suppress(OSError), open(mounts, errors="replace") as file:
        for _, point, found, *_ in map(str.split, file):
            point = point.replace("\\040", " ").rstrip("/") + "/"
            if path.startswith(point) and len(point) >= longest:
                kind, longest = found, len(point)
    return kind if kind.startswith(_NETWORK_FILE_SYSTEMS) else None
