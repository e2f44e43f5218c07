"""`postgres.import`: batches of rows in one transaction, by COPY where the table allows it."""

import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass

from dagu_worker.errors import StepError
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.sql import input_file
from dagu_worker.steps.sql.formats import Record
from dagu_worker.steps.sql.options import Import, PostgresImport
from dagu_worker.steps.sql.postgres import begin, session
from dagu_worker.steps.sql.postgres_connection import Connection, ServerError
from dagu_worker.steps.sql.table import Column, Kind, Table, column_list, conflict_clause, name_parts
from dagu_worker.steps.sql.tokens import Dialect
from dagu_worker.steps.step_thread import StepThread
from dagu_worker.steps.user_files import absolute

_DIALECT = Dialect.POSTGRES
_BATCH_CHARACTERS = 4 << 20
_BATCH_VALUES = 65_535  # The most parameters that a statement can have.
# The classes of error that one row can cause: a repeated key, data, constraints, views, limits, triggers.
_ROW_ERRORS = ("21", "22", "23", "44", "54", "P0")
_KINDS = {"S": Kind.TEXT, "N": Kind.NUMBER, "D": Kind.DATE, "A": Kind.ARRAY}
# COPY refuses views and row security, and passes over rules.
_FIND_TABLE = """
    SELECT oid, oid::regclass, relkind IN ('r', 'p') AND NOT relhasrules AND NOT row_security_active(oid)
    FROM pg_class WHERE oid = coalesce(to_regclass($1), to_regclass(lower($1)))"""
_FIND_COLUMNS = """
    SELECT attname, CASE WHEN typname IN ('money', 'time', 'timetz') THEN 'U' ELSE typcategory END,
        EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND indisprimary AND attnum = ANY (indkey)),
        atthasdef OR attidentity <> '' OR typdefault IS NOT NULL
    FROM pg_attribute JOIN pg_type ON pg_type.oid = atttypid
    WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum"""


async def import_file(context: StepContext, step: PostgresImport) -> None:
    options = step.import_
    path = absolute(context, options.input_file, "input_file")
    notes: list[str] = []
    async with session(context, step) as connection:
        await begin(connection, step)
        loader = await _Loader.find(connection, options)
        batches = loader.batches(input_file.records(path, loader.table, options, notes.append))
        read = written = 0
        with StepThread() as thread:
            try:
                while batch := await thread.call(lambda: next(batches, None)):
                    read += len(batch)
                    written += await loader.load(batch)
            finally:
                await thread.call(batches.close)
        await connection.execute("SET CONSTRAINTS ALL IMMEDIATE")  # So that a dry run checks them too.
        await connection.execute("ROLLBACK" if options.dry_run else "COMMIT")
    context.stderr.print("\n".join([*notes, input_file.summary(loader.table, options, read, written)]))


@dataclass(frozen=True)
class _Loader:
    connection: Connection
    table: Table  # Its name is quoted by the server.
    options: Import
    copies: bool

    @classmethod
    async def find(cls, connection: Connection, options: Import) -> "_Loader":
        quoted = ".".join(map(_DIALECT.quote, name_parts(options.table)))
        if not (found := await connection.select(_FIND_TABLE, quoted)):
            raise StepError(f"the table {quoted} does not exist")
        oid, name, plain = found[0]
        columns = [
            Column(column, _KINDS.get(category, Kind.OTHER), in_key == "t", has_default == "t")
            for column, category, in_key, has_default in await connection.select(_FIND_COLUMNS, oid)
        ]
        return cls(connection, Table(name, columns), options, plain == "t" and options.on_conflict == "error")

    def batches(self, records: Iterator[Record]) -> Generator[list[Record], None, None]:
        """Runs of rows that have the same columns."""
        batch: list[Record] = []
        size = 0
        for record in map(self._padded, records):
            if batch and (size > _BATCH_CHARACTERS or not self._can_join(batch, record)):
                yield batch
                batch, size = [], 0
            batch.append(record)
            size += sum(map(len, filter(None, record.cells)))
        if batch:
            yield batch

    def _can_join(self, batch: list[Record], record: Record) -> bool:
        most = min(self.options.batch_size or 1000, _BATCH_VALUES // len(record.cells))
        return len(batch) < most and record.columns == batch[0].columns

    def _padded(self, record: Record) -> Record:
        """Where an absent key can only mean NULL, say so, or sparse JSON would make a batch of each row."""
        if not self.copies or len(record.columns) == len(self.table.columns):
            return record
        cells = dict(zip(record.columns, record.cells, strict=True))
        columns = tuple(each for each in self.table.columns if each in cells or not each.has_default)
        return Record(record.line, columns, [cells.get(column) for column in columns])

    async def load(self, batch: list[Record]) -> int:
        """Returns how many rows were written.

        The server names no row for most errors, so a batch that fails is halved until one row is left.
        That also lets the later of two rows with one key replace the earlier, which one INSERT refuses.
        """
        await self.connection.execute("SAVEPOINT batch")
        try:
            written = await self._write(batch)
        except StepError as error:
            if isinstance(error, ServerError) and not error.code.startswith(_ROW_ERRORS):
                raise
            if len(batch) == 1:
                raise StepError(
                    str(input_file.bad_row(self.options, batch[0].line, _reason(error)))
                ) from None
            await self.connection.execute("ROLLBACK TO batch")
            half = len(batch) // 2
            written = await self.load(batch[:half]) + await self.load(batch[half:])
        await self.connection.execute("RELEASE batch")
        return written

    async def _write(self, batch: list[Record]) -> int:
        columns = batch[0].columns
        target = f"{self.table.name} ({column_list(columns, _DIALECT)})"
        if self.copies:
            data = "".join(map(_copy_line, batch)).encode()
            result = await self.connection.copy_in(f"COPY {target} FROM STDIN", data)
        else:
            marks = [f"${number}" for number in range(1, len(batch) * len(columns) + 1)]
            rows = (", ".join(marks[at : at + len(columns)]) for at in range(0, len(marks), len(columns)))
            conflict = conflict_clause(self.table, columns, self.options, _DIALECT)
            result = await self.connection.execute(
                f"INSERT INTO {target} OVERRIDING SYSTEM VALUE VALUES ({'), ('.join(rows)}){conflict}",
                [cell for record in batch for cell in record.cells],
            )
        return result.command_tuples or 0


def _copy_line(record: Record) -> str:
    return "\t".join("\\N" if cell is None else _escaped(cell) for cell in record.cells) + "\n"


def _escaped(cell: str) -> str:
    return cell.replace("\\", "\\\\").replace("\t", "\\t").replace("\n", "\\n").replace("\r", "\\r")


def _reason(error: StepError) -> str:
    column = re.search(r", column (.+?): ", error.context) if isinstance(error, ServerError) else None
    return f'in the column "{column[1]}": {error}' if column else str(error)
