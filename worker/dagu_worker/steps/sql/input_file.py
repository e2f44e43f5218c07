"""An import's file as rows for a table, read a line at a time, however it was saved."""

import io
import os
import re
from collections.abc import Callable, Generator, Iterator
from itertools import islice

from dagu_common.errors import InvalidError
from dagu_common.text import format_size, sniff_encoding
from dagu_worker.file_access import explained, open_regular
from dagu_worker.steps.sql.formats import LINE_LIMIT, LineError, Record, read_csv, read_jsonl
from dagu_worker.steps.sql.options import Import
from dagu_worker.steps.sql.table import Table

_FORMATS = {".tsv": "tsv", ".tab": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a ZIP archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
_UNREADABLE = re.compile("[\udc80-\udcff]")


def records(
    path: str, table: Table, options: Import, note: Callable[[str], None]
) -> Generator[Record, None, None]:
    form = options.format or _FORMATS.get(os.path.splitext(path)[1].lower(), "csv")
    try:
        with open_regular(path, "read") as file, explained(path, "read"):
            lines = _lines(file, options.encoding)
            if form == "jsonl":
                rows = read_jsonl(lines, table, options)
            else:
                rows = read_csv(lines, table, options, "\t" if form == "tsv" else ",", note)
            end = options.skip_rows + options.max_rows if options.max_rows else None
            for line, read in islice(rows, options.skip_rows, end):
                try:
                    record = Record(line, *read())
                except InvalidError as error:
                    raise LineError(line, str(error)) from None
                yield record
    except LineError as error:
        raise bad_row(options, error.line, error) from None


def bad_row(options: Import, line: int, reason: object) -> InvalidError:
    return InvalidError(f"{options.input_file}:{line}: {reason}")


def summary(table: Table, options: Import, read: int, written: int) -> str:
    verb = "Dry run: would import" if options.dry_run else "Imported"
    ignored = f", ignoring {read - written} already there" if options.on_conflict == "ignore" else ""
    count = written if ignored else read
    return f"{verb} {count} row{'' if count == 1 else 's'} into {table.name}{ignored}"


def _lines(file: io.BufferedReader, declared: str | None) -> Iterator[str]:
    head = file.peek(4)
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise LineError(1, f"the file is {what}")
    marked = sniff_encoding(head)
    encoding = declared if declared and marked == "utf-8" else marked  # The file knows best.
    fix = 'save the file as UTF-8, or name its code page, as in "encoding: cp1252"'
    invalid, number = f"not valid {encoding.removesuffix('-sig').upper()}; {fix}", 0
    with io.TextIOWrapper(file, encoding, "surrogateescape", newline="") as text:
        try:
            while line := text.readline(LINE_LIMIT):
                number += 1
                if len(line) == LINE_LIMIT:
                    raise LineError(number, f"the line is longer than the limit of {format_size(LINE_LIMIT)}")
                if "\0" in line:
                    raise LineError(number, "the line holds a NUL byte, which is not text; remove it")
                if not line.isascii() and (bad := _UNREADABLE.search(line)):
                    raise LineError(number, f"byte 0x{ord(bad[0]) & 0xFF:02x} is {invalid}")
                if line != "\x1a":  # The end-of-file mark of DOS.
                    yield line.lstrip("\ufeff")
        except UnicodeError:
            raise LineError(number + 1, f"the text from here on is {invalid}") from None
