"""Rows on their way to stdout or a file, a chunk at a time in every format."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from json.encoder import encode_basestring

from dagu_common.text import to_bytes
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.sql.options import Query
from dagu_worker.steps.step_thread import StepThread
from dagu_worker.steps.user_files import Draft, absolute

CHUNK_ROWS = 256


class Bare(str):
    """A number, a boolean or a document, in its JSON spelling. No digit is lost to a float."""

    __slots__ = ()


Row = Sequence[str | None]


class Formatter:
    def __init__(self, options: Query) -> None:
        self._options, self._format = options, options.output_format
        self._keys: list[str] | None = None
        self._in_array = False

    def begin(self, columns: Sequence[str]) -> str:
        self._keys = [f"{encode_basestring(name)}:" for name in _distinct(columns)]
        return self._csv(columns) if self._format == "csv" and self._options.headers else ""

    def rows(self, rows: Sequence[Row]) -> str:
        if self._format == "csv":
            return "".join(map(self._csv, rows))
        if self._format == "jsonl" or not rows:
            return "".join(f"{self._object(row)}\n" for row in rows)
        lead = ",\n" if self._in_array else "[\n"
        self._in_array = True
        return lead + ",\n".join(map(self._object, rows))

    def end(self) -> str:
        if self._format != "json" or (self._keys is None and not self._options.output_file):
            return ""
        return "\n]\n" if self._in_array else "[]\n"

    def _object(self, row: Row) -> str:
        members = [
            key + ("null" if cell is None else cell if type(cell) is Bare else encode_basestring(cell))
            for key, cell in zip(self._keys or (), row, strict=True)
        ]
        return "{" + ",".join(members) + "}"

    def _csv(self, row: Row) -> str:
        return ",".join(map(self._field, row)) + "\n"

    def _field(self, cell: str | None) -> str:
        options = self._options
        if cell is None:
            return options.null_string
        if options.escape_formulas and type(cell) is not Bare and cell.startswith(tuple("=+-@\t\r")):
            cell = f"'{cell}"
        special = '"' in cell or "," in cell or "\n" in cell or "\r" in cell  # Far faster than a pattern.
        quoted = special or not cell[:1].strip() or cell == options.null_string
        return '"' + cell.replace('"', '""') + '"' if quoted else cell


def _distinct(columns: Sequence[str]) -> list[str]:
    """A JSON reader would keep only one of two columns that are both called `id`."""
    names: dict[str, None] = {}
    for column in columns:
        name, number = column, 1
        while name in names or (number > 1 and name in columns):
            number += 1
            name = f"{column}_{number}"
        names[name] = None
    return list(names)


class Results:
    """What the statements of one step return."""

    def __init__(self, context: StepContext, options: Query, draft: Draft | None) -> None:
        self._context, self._draft = context, draft
        self._formatter, self._limit = Formatter(options), options.max_rows
        self._count = 0

    @property
    def full(self) -> bool:
        """Whether the present statement has given its `max_rows`."""
        return 0 < self._limit <= self._count

    async def begin(self, columns: Sequence[str]) -> None:
        self._count = 0
        await self._write(self._formatter.begin(columns))

    async def add(self, rows: Sequence[Row]) -> None:
        rows = rows[: self._limit - self._count] if self._limit else rows
        self._count += len(rows)
        await self._write(self._formatter.rows(rows))

    async def end(self) -> None:
        """Call it before committing: rows that a statement deleted must be on the disk first."""
        await self._write(self._formatter.end())
        if self._draft:
            await self._draft.sync()

    async def _write(self, text: str) -> None:
        if text and self._draft:
            await self._draft.write(to_bytes(text))
        elif text:
            self._context.stdout.write(to_bytes(text))


@asynccontextmanager
async def open_results(context: StepContext, options: Query, thread: StepThread) -> AsyncIterator[Results]:
    if not options.output_file:
        yield Results(context, options, None)
        return
    async with Draft(absolute(context, options.output_file, "output_file"), thread).writing() as draft:
        yield Results(context, options, draft)
