"""Moving an installation from SQLite to PostgreSQL, in one transaction. The source is not changed."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import ConflictError, NotFoundError
from dagu_common.locks import Owner, owner_of
from dagu_coordinator.store import lease, log_rows, records, workers
from dagu_coordinator.store.blobs import copies, database
from dagu_coordinator.store.blobs.folder import FolderPlace
from dagu_coordinator.store.log_files import FileLogs
from dagu_coordinator.store.migrate import migrate
from dagu_coordinator.store.opening import sqlite_path
from dagu_coordinator.store.postgres import PostgresDriver
from dagu_coordinator.store.sqlite import SqliteDriver
from dagu_coordinator.store.transaction import Row, Tx, marks

Report = Callable[[str, int, int], None]  # What is being copied, how much is done, and how much there is.
_SEEDED = ("identity", "lease", "migrations")  # A new store has rows in these.
_ROWS = 200
_BATCH_BYTES = 8 << 20
_PIECE_BYTES = 1 << 20


def copy_to_postgres(config: Config, url: str, report: Report) -> int:
    """Returns how many runs were copied."""
    if not os.path.exists(path := sqlite_path(config)):
        raise NotFoundError(f"there is no SQLite store at {path}")
    with closing(SqliteDriver(path)) as sqlite, closing(PostgresDriver(url)) as postgres:
        migrate(sqlite, under_others=False)
        migrate(postgres)
        with (
            sqlite.writing() as source,
            postgres.writing(patient=True) as target,
        ):  # Nothing else can write to either.
            tables = source.column(
                "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
            )
            _check(config, source, target, tables, postgres.name)
            _copy_tables(source, target, tables, report)
            _copy_logs(FileLogs(config.log_dir), source, target, report)
            _copy_blobs(config.blob_dir, source, target, report)
            return int(target.value("SELECT count(*) FROM runs"))


def _check(config: Config, source: Tx, target: Tx, tables: list[str], target_name: str) -> None:
    processes = {*workers.local_heartbeats(source)}
    processes.update(each.instance for each in lease.schedulers(source))
    if any(owner_of(config.lock_file(instance)) is Owner.ALIVE for instance in processes):
        raise ConflictError("a scheduler or a run is still using the SQLite store; stop it first")
    for table in tables:
        if table not in _SEEDED and target.value(f"SELECT 1 FROM {table} LIMIT 1"):
            raise ConflictError(f"the target {target_name} is not empty: it already has {table}")


def _copy_tables(source: Tx, target: Tx, tables: list[str], report: Report) -> None:
    done, total = 0, sum(source.value(f"SELECT count(*) FROM {table}") for table in tables)
    for table in tables:
        columns = source.column("SELECT name FROM pragma_table_info(?)", table)
        target.run(f"DELETE FROM {table}")
        for rows in _batches(source, table, columns):
            values = ", ".join(f"({marks(columns)})" for _ in rows)
            arguments = [value for row in rows for value in row]
            target.run(f"INSERT INTO {table} ({', '.join(columns)}) VALUES {values}", *arguments)
            done += len(rows)
            report("Records", done, total)
    # An id must never be used twice, even that of a removed attempt: a worker may still hold it.
    for table, last in source.rows("SELECT name, seq FROM sqlite_sequence WHERE seq > 0"):
        target.value("SELECT setval(pg_get_serial_sequence(?, 'id'), ?)", table, last)


def _batches(source: Tx, table: str, columns: list[str]) -> Iterator[list[Row]]:
    size = " + ".join(f"coalesce(length({column}), 0)" for column in columns)
    measure = f"SELECT rowid, {size} FROM {table} WHERE rowid > ? ORDER BY rowid LIMIT {_ROWS}"
    fetch = f"SELECT {', '.join(columns)} FROM {table} WHERE rowid > ? AND rowid <= ?"
    after = 0
    while measured := source.rows(measure, after):
        ids, sizes = zip(*measured, strict=True)
        fitting = max(1, _BATCH_BYTES // max(1, *sizes))
        last = ids[:fitting][-1]
        yield source.rows(fetch, after, last)
        after = last


def _copy_logs(logs: FileLogs, source: Tx, target: Tx, report: Report) -> None:
    done, after, total = 0, 0, source.value("SELECT count(*) FROM attempts")
    report("Logs", 0, total)
    while attempts := records.select(source, f"a.id > ? ORDER BY a.id LIMIT {_ROWS}", after):
        for attempt in attempts:
            _copy_logs_of(attempt, logs, target)
            done += 1
            report("Logs", done, total)
        after = attempts[-1].id


def _copy_logs_of(attempt: records.Attempt, logs: FileLogs, target: Tx) -> None:
    for name in logs.sizes(attempt):
        stop = 0
        while data := logs.read(attempt, name, stop, _PIECE_BYTES):
            stop += len(data)
            log_rows.add(target, attempt, name, stop, data)
            target.flush()


def _copy_blobs(directory: str, source: Tx, target: Tx, report: Report) -> None:
    """Those in a bucket stay where they are."""
    done, after, (total, _) = 0, "", copies.totals(source).get("", (0, 0))
    if total and not os.path.isdir(directory):
        raise NotFoundError(f"the store has blobs, but their folder {directory} is missing")
    report("Blobs", 0, total)
    while page := copies.stored_in(source, "", after):
        for copy in page:
            if (data := FolderPlace(directory).read(copy.name)) is None:
                logfmt.warning("A blob is missing, and is not copied", path=f"{directory}/{copy.name}")
            else:
                database.add(target, copy.name, data)
            report("Blobs", done := done + 1, total)
        after = page[-1].name
