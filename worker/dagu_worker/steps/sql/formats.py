"""CSV and JSON Lines, from lines of text to rows.

Each row comes with a function that gives its cells, so that a row which is skipped is not judged.
"""

import csv
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.json_text import to_json
from dagu_worker.steps.sql.options import Import
from dagu_worker.steps.sql.results import Bare
from dagu_worker.steps.sql.table import Column, Kind, Table, read_cell

LINE_LIMIT = 64 << 20
_HEAD_LINES = 30
Cells = tuple[tuple[Column, ...], list[str | None]]
Rows = Iterator[tuple[int, Callable[[], Cells]]]


class Record(NamedTuple):
    line: int
    columns: tuple[Column, ...]
    cells: list[str | None]


class LineError(InvalidError):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class _Layout(NamedTuple):
    delimiter: str
    line: int  # Of the header, or of the first row.
    padded: bool  # With a space after each delimiter.


def read_csv(
    lines: Iterator[str], table: Table, options: Import, usual: str, note: Callable[[str], None]
) -> Rows:
    csv.field_size_limit(LINE_LIMIT)
    head = list(islice(lines, _HEAD_LINES))
    delimiters = options.delimiter or f"{usual},;\t|"
    if head and len(hint := head[0].strip('"\r\n')) == 5 and hint.startswith("sep="):  # Excel's convention.
        head[0], delimiters = "\n", options.delimiter or hint[4]
    layout = _layout(head, delimiters, table, options)
    if any(line.strip(f" \r\n{layout.delimiter}") for line in head[: layout.line - 1]):
        note(f"The header is in line {layout.line}; what is above it was left out")
    rest = chain(head[layout.line - 1 :], lines)
    rows = _split(rest, layout.delimiter, layout.padded, layout.line)
    header = next(rows, (1, []))[1] if options.has_header else None
    if header == []:
        raise LineError(1, "the file is empty, without even a header")
    try:
        places = _places(header, table, options)
    except InvalidError as error:
        raise LineError(layout.line, str(error)) from None
    read = partial(_csv_cells, tuple(filter(None, places)), places, options, layout.delimiter)
    for line, fields in rows:
        if fields == header and len(header) > 1:
            raise LineError(line, "the header appears again, as if two files were joined; remove it")
        yield line, partial(read, fields)


def _split(lines: Iterable[str], delimiter: str, padded: bool, first: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with the line that it starts in."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, strict=True)
    line = first
    try:
        for fields in reader:
            if "".join(fields).strip():
                yield line, fields
            line = first + reader.line_num
    except csv.Error as error:
        unclosed = "end of data" in str(error) or "limit" in str(error)
        reason = "is never closed" if unclosed else 'is followed by text; write a quote in a field as ""'
        raise LineError(line, f"a quoted field {reason}") from None


def _layout(head: list[str], delimiters: str, table: Table, options: Import) -> _Layout:
    """The delimiter and the line that fit the table best. Only a narrower row can be a title."""
    width = len(options.columns or table.columns)
    best, best_score = _Layout(delimiters[0], 1, False), (-1, False, 0)
    for delimiter in dict.fromkeys(delimiters):
        widest = 0
        with suppress(LineError):
            for line, fields in _split(head, delimiter, delimiter != " ", 1):
                filled = [field for field in fields if field.strip()]
                known = sum(bool(table.find(field)) for field in filled) if options.has_header else 0
                score = (known, len(fields) == width, len(filled))
                if score > best_score and (not widest or (known * 2 > len(filled) > widest)):
                    spaced = head[line - 1].count(f"{delimiter} ") >= len(fields) - 1 > 0
                    best, best_score = _Layout(delimiter, line, spaced and options.has_header), score
                widest = max(widest, len(filled))
    return best


def _places(header: list[str] | None, table: Table, options: Import) -> list[Column | None]:
    """The column of each field, or None for a field that is not imported."""
    chosen = table.resolve(options.columns)
    if header is None:
        return list(chosen or table.columns)
    if chosen and not set(map(table.find, header)).issuperset(chosen):
        pairs = zip(chosen, header, strict=False)
        if any(column.kind is Kind.NUMBER and name.isdecimal() for column, name in pairs):
            raise InvalidError('this looks like a row, not a header; if it is one, set "has_header: false"')
        return list(chosen)
    wanted = [name for name in header if (table.find(name) in chosen if chosen else name.strip())]
    try:
        columns = dict(zip(wanted, table.resolve(wanted), strict=True))
    except InvalidError as error:
        advice = "" if any(map(table.find, header)) else ' or "has_header: false"'
        raise InvalidError(f'{error} (to choose the columns yourself, set "columns"{advice})') from None
    return [columns.get(name) for name in header]


def _csv_cells(
    columns: tuple[Column, ...],
    places: list[Column | None],
    options: Import,
    delimiter: str,
    fields: list[str],
) -> Cells:
    if len(fields) != len(places) and (any(places[len(fields) :]) or "".join(fields[len(places) :]).strip()):
        advice = f"; put quotes around a field that holds {delimiter!r}" if len(fields) > len(places) else ""
        raise InvalidError(f"expected {len(places)} fields, but found {len(fields)}{advice}")
    cells: list[str | None] = []
    for number, (column, field) in enumerate(zip(places, fields, strict=False), 1):
        if not column:
            if field.strip() and not options.columns:
                raise InvalidError(f"field {number} has a value, but the header gives it no name")
        elif (field if column.kind is Kind.TEXT else field.strip()) in options.null_values:
            cells.append(None)
        else:
            cells.append(read_cell(field, column, options, semicolons=delimiter == ";"))
    return columns, cells


def read_jsonl(lines: Iterator[str], table: Table, options: Import) -> Rows:
    chosen = table.resolve(options.columns)

    @lru_cache(maxsize=256)
    def match(keys: tuple[str, ...]) -> tuple[list[str], tuple[Column, ...]]:
        """In the table's order, so that rows whose keys differ only in order share a batch."""
        wanted = [key for key in keys if not chosen or table.find(key) in chosen]
        if not wanted:
            raise InvalidError("the object has no key to import")
        try:
            found = dict(zip(table.resolve(wanted), wanted, strict=True))
        except InvalidError as error:
            raise InvalidError(f'{error} (to choose the keys yourself, set "columns")') from None
        columns = tuple(column for column in table.columns if column in found)
        return [found[column] for column in columns], columns

    def read(line: str) -> Cells:
        try:
            document = _document(line)
            keys, columns = match(tuple(document))
            cells = [
                _json_cell(document[key], each, options) for key, each in zip(keys, columns, strict=True)
            ]
            "".join(filter(None, cells)).encode()
        except RecursionError:
            raise InvalidError("the JSON is nested too deeply") from None
        except UnicodeEncodeError:
            raise InvalidError("a \\u escape holds half of a surrogate pair") from None
        return columns, cells

    for number, line in enumerate(lines, 1):
        if line.strip():
            yield number, partial(read, line)


def _members(pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        keys = [key for key, _ in pairs]
        raise InvalidError(f'the key "{next(key for key in members if keys.count(key) > 1)}" appears twice')
    return members


_DECODER = json.JSONDecoder(parse_float=Bare, parse_int=Bare, parse_constant=Bare, object_pairs_hook=_members)


def _document(line: str) -> dict[str, Any]:
    rule = "each line must hold one whole JSON object"
    if line.lstrip().startswith("["):
        raise InvalidError(f"this is an array; {rule}, as `jq -c '.[]'` writes them")
    try:
        document = _DECODER.decode(line.rstrip())
    except json.JSONDecodeError as error:
        raise InvalidError(f"invalid JSON at column {error.colno} ({error.msg}); {rule}") from None
    if not isinstance(document, dict):
        raise InvalidError(f"this is not an object; {rule}")
    return document


def _json_cell(value: Any, column: Column, options: Import) -> str | None:
    if value is None or type(value) is Bare:
        return value
    if isinstance(value, str):
        return read_cell(value, column, options)
    if isinstance(value, list) and column.kind is Kind.ARRAY:
        return _array(value)
    return Bare(_json(value)) if isinstance(value, bool) else _json(value)


def _json(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{to_json(key)}:{_json(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_json, value)) + "]"
    return value if type(value) is Bare else to_json(value)


def _array(value: Any) -> str:
    if isinstance(value, list):
        return "{" + ",".join(map(_array, value)) + "}"
    text = value if isinstance(value, str) else _json(value)
    return "NULL" if value is None else '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
