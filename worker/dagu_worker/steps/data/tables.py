"""CSV and TSV, to and from JSON data. Every cell is text, and none is dropped or guessed at."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from dagu_common.json_text import as_text
from dagu_common.text import shorten
from dagu_worker.errors import StepError
from dagu_worker.steps.data.options import Source
from dagu_worker.steps.step_thread import Check

_FIELD_LIMIT = 64 << 20  # It is the whole process's, so it is the same as that of SQL imports.
_MAX_CELLS = 2_000_000
_OTHER_DELIMITERS = {";": '";"', "\t": r'"\t"', ",": '","', "|": '"|"'}


def read_table(text: str, name: str, delimiter: str, options: Source, check: Check) -> list[Any]:
    first_line = 1
    if hint := re.match(r'"?sep=(.)"?\n', text):  # Excel's convention.
        text, delimiter, first_line = text[hint.end() :], options.delimiter or hint[1], 2
    rows = _rows(text.removesuffix("\x1a"), name, delimiter, first_line, check)
    if not (first := next(rows, None)):
        return []
    line, cells = first
    if len(cells) == 1 and not options.delimiter and not hint:
        _refuse_other_delimiter(cells[0], f"{name}:{line}", delimiter)
    if options.has_header:
        names = _header(cells, f"{name}:{line}")
    else:
        names, rows = options.columns, chain([first], rows)
    if not names:
        return [cells for _, cells in rows]
    filled = (row for row in rows if len(names) == 1 or len(row[1]) > 1 or row[1][0].strip())
    return [_record(names, cells, f"{name}:{line}", options) for line, cells in filled]


def _rows(text: str, name: str, delimiter: str, first: int, check: Check) -> Iterator[tuple[int, list[str]]]:
    """Each row but the blank lines, with the line that it starts in."""
    csv.field_size_limit(_FIELD_LIMIT)
    reader, line, count = csv.reader(io.StringIO(text), delimiter=delimiter, strict=True), first, 0
    try:
        for cells in reader:
            check()
            _check_count(count := count + len(cells))
            if cells:
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        fault = "is never closed" if "end of data" in str(error) else 'is followed by text; check "delimiter"'
        raise StepError(f"{name}:{line}: a quoted field {fault}") from None


def _check_count(cells: int) -> None:
    if cells > _MAX_CELLS:
        raise StepError(f"the table has more than the limit of {_MAX_CELLS:,} cells")


def _refuse_other_delimiter(cell: str, where: str, delimiter: str) -> None:
    for other, written in _OTHER_DELIMITERS.items():
        if other in cell and other != delimiter:
            raise StepError(
                f'{where}: the row is one field that holds {written}; set "delimiter" to {written}, '
                "or to any other character if there is only one column"
            )


def _header(cells: list[str], where: str) -> Sequence[str]:
    """Spreadsheets leave columns at the end that have neither a name nor a value."""
    names = cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]
    if not names:
        raise StepError(f"{where}: the header is empty; remove the rows above the real one")
    for name, count in Counter(names).items():
        if count > 1:
            fault = f'"{shorten(name, 60)}" {count} times' if name else f"{count} columns without a name"
            raise StepError(f'{where}: the header has {fault}; name each once, or set "has_header: false"')
    return names


def _record(names: Sequence[str], cells: list[str], where: str, options: Source) -> dict[str, str]:
    if len(cells) < len(names) or any(cells[len(names) :]):
        source = "the header" if options.has_header else '"columns"'
        hint = "; if the first row is a title, remove it" if options.has_header and len(names) == 1 else ""
        raise StepError(f"{where}: the row has {len(cells)} fields, and {source} names {len(names)}{hint}")
    return dict(zip(names, cells, strict=False))


def write_table(data: Any, delimiter: str, options: Source, check: Check) -> Iterator[str]:
    """Maps are rows by name, lists are rows by position, and any other value is a row of one cell."""
    rows = data if isinstance(data, list) else [] if data is None else [data]
    maps = [row for row in rows if isinstance(row, dict)]
    if maps and len(maps) < len(rows):
        raise StepError("a table cannot be made of a list in which only some items are maps")
    names = options.columns or tuple(dict.fromkeys(chain.from_iterable(maps)))
    _check_count(len(names) * len(maps))
    if names and options.headers:
        yield _line(names, delimiter)
    for row in rows:
        check()
        cells = [row.get(name) for name in names] if maps else row if isinstance(row, list) else [row]
        yield _line(cells, delimiter)


def _line(cells: Sequence[Any], delimiter: str) -> str:
    line = io.StringIO()
    # The writer quotes the characters of its own line end, which must therefore be both.
    csv.writer(line, delimiter=delimiter).writerow("" if cell is None else as_text(cell) for cell in cells)
    return line.getvalue().removesuffix("\r\n") + "\n"
