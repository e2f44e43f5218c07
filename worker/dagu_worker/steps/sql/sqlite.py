"""A step's session on SQLite, and `sqlite.query`."""

import asyncio
import fcntl
import math
import os
import re
import sqlite3
import threading
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import parse_qsl, quote, unquote

from dagu_common.errors import explain
from dagu_common.json_text import as_text
from dagu_common.text import from_bytes, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.sql.options import Sqlite, SqliteQuery
from dagu_worker.steps.sql.results import CHUNK_ROWS, Bare, Results, Row, open_results
from dagu_worker.steps.sql.statements import Statement, statements
from dagu_worker.steps.sql.tokens import Dialect
from dagu_worker.steps.step_thread import StepThread, time_limit
from dagu_worker.steps.user_files import absolute

_BUSY_SECONDS = 5
_LOCK_POLL_SECONDS = 0.05
_STEPS_BETWEEN_CHECKS = 200_000
_URI_OPTIONS = ("mode", "cache", "immutable", "nolock", "psow", "vfs")


class Location(NamedTuple):
    path: str  # Empty for a database in memory.
    options: str = ""


def locate(context: StepContext, options: Sqlite) -> Location:
    dsn = options.dsn.strip()
    if scheme := re.match(r"(?!file:)\w+://", dsn):  # The rest may hold a password.
        raise StepError(
            f"the dsn of a SQLite step is a path or a file: URI, and cannot start with {scheme[0]}"
        )
    path, _, query = dsn.partition("?")
    if path.startswith("file:"):
        path = unquote(re.sub(r"^file:(?://(?:localhost)?(?=/))?", "", path))
    given = dict(parse_qsl(query))
    for name in sorted(given.keys() - _URI_OPTIONS):
        raise StepError(f'SQLite has no option "{name}" for a dsn; run a PRAGMA in the query instead')
    if path != ":memory:" and given.get("mode") != "memory":
        if not path:
            raise StepError("the dsn names no file")
        return Location(absolute(context, path, "dsn"), query)
    if options.shared_memory or given.get("cache") == "shared":
        # In the run's own directory no other run sees it, and it goes when the run does.
        directory = context.environment.scope.named["context.paths.work_dir"]
        return Location(os.path.join(directory, f".memory-{quote(path, safe='')}.db"))
    return Location("")


class Database:
    """Everything but `stop` is called in the step's thread."""

    connection: sqlite3.Connection

    def __init__(self, location: Location) -> None:
        self.stopped = threading.Event()
        self._location, self._opened = location, ExitStack()
        self._lock: BinaryIO | None = None
        self._cursor: sqlite3.Cursor | None = None

    def try_lock(self) -> bool:
        try:
            if not self._lock:
                path = f"{os.path.realpath(self._location.path)}.lock"
                self._lock = self._opened.enter_context(open(path, "ab"))  # noqa: SIM115 - see `close`
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError as error:
            raise StepError(f"cannot lock {explain(error)}") from None
        return True

    def open(self) -> None:
        path, options = self._location
        uri = f"file://{quote(to_bytes(path))}?{options}" if path else ":memory:"
        try:
            self.connection = sqlite3.connect(uri, _BUSY_SECONDS, isolation_level=None, uri=True)
        except sqlite3.Error as error:
            missing = "" if os.path.isdir(os.path.dirname(path)) else "; its directory does not exist"
            raise StepError(f"{path}: {error}{missing}") from None
        self._opened.callback(self.connection.close)
        self.connection.text_factory = from_bytes
        # Unlike `interrupt`, this also catches a statement that starts just after the stop.
        self.connection.set_progress_handler(self.stopped.is_set, _STEPS_BETWEEN_CHECKS)
        self.execute("PRAGMA foreign_keys = ON")

    def execute(self, text: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
        if self.stopped.is_set():
            raise StepError("stopped")
        self._cursor = self.connection.execute(text, values)
        return self._cursor

    def stop(self) -> None:
        self.stopped.set()
        with suppress(AttributeError, sqlite3.ProgrammingError):  # It is not open.
            self.connection.interrupt()

    def close(self) -> None:
        """Whatever was not committed is rolled back, and then the lock is freed."""
        with self._opened:
            if self._cursor:  # SQLite puts off closing while a statement is unfinished.
                self._cursor.close()


@asynccontextmanager
async def session(context: StepContext, options: Sqlite, thread: StepThread) -> AsyncIterator[Database]:
    location = locate(context, options)
    database = Database(location)
    try:
        async with time_limit(options.timeout):
            if options.file_lock and location.path and not await thread.call(database.try_lock):
                context.stderr.print(f"Waiting for {location.path}.lock")
                while not await thread.call(database.try_lock):
                    await asyncio.sleep(_LOCK_POLL_SECONDS)
            await thread.call(database.open)
            yield database
    except sqlite3.Error as error:
        raise StepError(f"{location.path or ':memory:'}: {error}") from None
    finally:
        database.stop()
        await thread.call(database.close)


async def query(context: StepContext, options: SqliteQuery) -> None:
    with StepThread() as thread:
        scope = context.environment.scope
        script = await thread.call(statements, options.query, options.params, scope, Dialect.SQLITE)
        async with (
            open_results(context, options, thread) as results,
            session(context, options, thread) as database,
        ):
            if options.atomic:
                # A reader that turns into a writer fails at once on a busy database, without waiting.
                only_reads = all(statement.only_reads for statement in script)
                await thread.call(database.execute, "BEGIN" if only_reads else "BEGIN IMMEDIATE")
            for statement in script:
                if (changed := await _run(database, statement, results, thread)) >= 0:
                    context.stderr.print(f"{changed} row{'' if changed == 1 else 's'} changed")
            await results.end()
            await thread.call(_conclude, database, options.atomic)


def _conclude(database: Database, atomic: bool) -> None:
    if database.connection.in_transaction:
        if not atomic:
            raise StepError("the query began a transaction and did not commit it, so it was rolled back")
        database.execute("COMMIT")


async def _run(database: Database, statement: Statement, results: Results, thread: StepThread) -> int:
    """Returns how many rows the statement changed, or -1 if it is not of that kind."""
    try:
        cursor = await thread.call(database.execute, statement.text, [*map(_bindable, statement.values)])
        try:
            if cursor.description:
                await results.begin([column[0] for column in cursor.description])
                while not (results.full and statement.only_reads):
                    rows = await thread.call(_fetch, cursor)
                    if not rows:
                        break
                    await results.add(rows)
            return cursor.rowcount
        except BaseException:
            database.stop()
            raise
        finally:
            await thread.call(cursor.close)  # An unfinished statement would keep its lock.
    except sqlite3.Error as error:
        raise StepError(f"line {statement.line} of the query: {error}") from None
    except UnicodeError:
        raise StepError(f"line {statement.line} of the query: a value or a name is not UTF-8") from None


def _bindable(value: Any) -> Any:
    fits = isinstance(value, float) or (isinstance(value, int) and -(1 << 63) <= value < 1 << 63)
    return value if fits or value is None else as_text(value)


def _fetch(cursor: sqlite3.Cursor) -> list[Row]:
    return [[*map(_cell, row)] for row in cursor.fetchmany(CHUNK_ROWS)]


def _cell(value: str | bytes | float | None) -> str | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return f"\\x{value.hex()}"
    if math.isfinite(value):
        return Bare(value)
    return "Infinity" if value > 0 else "-Infinity"
