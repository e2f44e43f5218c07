"""`sqlite.import`: a row at a time, in one transaction."""

import re
import sqlite3
from contextlib import closing
from functools import lru_cache

from dagu_worker.errors import StepError
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.sql import input_file
from dagu_worker.steps.sql.options import Import, SqliteImport
from dagu_worker.steps.sql.results import Bare
from dagu_worker.steps.sql.sqlite import Database, session
from dagu_worker.steps.sql.table import Column, Kind, Table, column_list, conflict_clause, name_parts
from dagu_worker.steps.sql.tokens import Dialect
from dagu_worker.steps.step_thread import StepThread
from dagu_worker.steps.user_files import absolute

_DIALECT = Dialect.SQLITE
# SQLite would store "1,5" in a REAL column without a word, so the declared type is enforced here.
_KINDS = (
    (re.compile(r"CHAR|CLOB|TEXT|^$"), Kind.TEXT),
    (re.compile(r"INT(?:EGER|[0-9]*)\b|REAL|FLOA|DOUB|NUM|DEC"), Kind.NUMBER),
    (re.compile(r"DATE|TIMESTAMP"), Kind.DATE),
)
_BOOLEANS = {"true": 1, "false": 0}


async def import_file(context: StepContext, step: SqliteImport) -> None:
    path = absolute(context, step.import_.input_file, "input_file")
    with StepThread() as thread:
        async with session(context, step, thread) as database:
            context.stderr.print(await thread.call(_load, database, path, step.import_))


def _load(database: Database, path: str, options: Import) -> str:
    database.execute("BEGIN IMMEDIATE")
    table = _find(database, options.table)
    insert = lru_cache(maxsize=256)(lambda columns: _insert(table, columns, options))
    notes: list[str] = []
    read = written = 0
    with closing(input_file.records(path, table, options, notes.append)) as records:
        for line, columns, cells in records:
            try:
                written += database.execute(insert(columns), [*map(_value, cells, columns)]).rowcount
            except (sqlite3.IntegrityError, sqlite3.DataError) as error:
                raise input_file.bad_row(options, line, error) from None
            read += 1
    database.execute("ROLLBACK" if options.dry_run else "COMMIT")
    return "\n".join([*notes, input_file.summary(table, options, read, written)])


def _find(database: Database, written: str) -> Table:
    *schema, name = map(_DIALECT.quote, name_parts(written))
    prefix = f"{schema[0]}." if schema else ""
    columns = [
        Column(column, _kind(declared), bool(in_key), default is not None)
        for _, column, declared, _, default, in_key in database.execute(f"PRAGMA {prefix}table_info({name})")
    ]
    if not columns:
        raise StepError(f'the table "{written}" does not exist')
    return Table(written, columns)


def _kind(declared: str) -> Kind:
    return next((kind for pattern, kind in _KINDS if pattern.search(declared.upper())), Kind.OTHER)


def _insert(table: Table, columns: tuple[Column, ...], options: Import) -> str:
    name = ".".join(map(_DIALECT.quote, name_parts(table.name)))
    rest = f"INTO {name} ({column_list(columns, _DIALECT)}) VALUES ({', '.join('?' * len(columns))})"
    if options.on_conflict == "replace" and not (options.conflict_target or options.update_columns):
        return f"INSERT OR REPLACE {rest}"
    # Not `INSERT OR IGNORE`, which would also drop a row that breaks NOT NULL or CHECK.
    return f"INSERT {rest}{conflict_clause(table, columns, options, _DIALECT)}"


def _value(cell: str | None, column: Column) -> str | float | None:
    """JSON's numbers and booleans keep their type even in a column that declares none."""
    if cell is None or (type(cell) is not Bare and column.kind is Kind.TEXT):
        return cell
    if cell.lower() in _BOOLEANS:
        return _BOOLEANS[cell.lower()]
    if column.kind is Kind.NUMBER and cell.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return float(cell)  # SQLite would keep these as text.
    if type(cell) is Bare and re.fullmatch(r"-?[0-9]{1,18}", cell):
        return int(cell)
    return float(cell) if type(cell) is Bare and repr(float(cell)) == cell != "nan" else str(cell)
