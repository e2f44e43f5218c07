"""The table that an import fills: which column a name means, and what a cell means in that column."""

import re
import unicodedata
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.text import did_you_mean, shorten
from dagu_worker.steps.sql.options import Import
from dagu_worker.steps.sql.tokens import Dialect

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '\xa0\u202f][0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '\xa0\u202f][0-9]{3})+(?:,[0-9]*)?"),
}
_PLAIN_DIGITS = {0x2212: "-", **{0xFEE0 + ord(each): each for each in "0123456789+-.,"}}  # Minus, full width.
_THOUSANDS_OR_FRACTION = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_LOCAL_DATE = re.compile(r"([0-9]{1,2})[-/. ] ?([0-9]{1,2})[-/. ] ?([0-9]{4}|[0-9]{2})(?![0-9])(.*)")
_YEAR_FIRST = re.compile(
    r"(?P<year>[0-9]{4})[/.](?P<month>[0-9]{1,2})[/.](?P<day>[0-9]{1,2})(?![0-9])(?P<rest>.*)"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*"
_NAMED_MONTH = [
    re.compile(rf"{start},?[- ](?P<year>[0-9]{{4}})(?P<rest> .*|)", re.IGNORECASE | re.ASCII)
    for start in (rf"(?P<day>[0-9]{{1,2}})[- ]{_MONTH}", rf"{_MONTH} (?P<day>[0-9]{{1,2}})")
]
_PART = r'"(?:[^"]|"")+"|[^.]+'


class Kind(Enum):
    TEXT = auto()
    NUMBER = auto()
    DATE = auto()
    ARRAY = auto()
    OTHER = auto()


class Column(NamedTuple):
    name: str
    kind: Kind
    in_key: bool
    has_default: bool


class Table:
    def __init__(self, name: str, columns: Sequence[Column]) -> None:
        self.name, self.columns = name, tuple(columns)
        loose: dict[str, Column | None] = {}
        for column in columns:
            loose[_loose(column.name)] = None if _loose(column.name) in loose else column
        self._exact, self._loose = {column.name: column for column in columns}, loose

    def find(self, name: str) -> Column | None:
        """`First Name` means `first_name`, unless that leaves a choice."""
        return self._exact.get(name) or self._loose.get(_loose(name))

    def resolve(self, names: Sequence[str]) -> tuple[Column, ...]:
        columns: list[Column] = []
        for name in names:
            if not (column := self.find(name)):
                hint = did_you_mean(name, self._exact) or f"; it has {shorten(', '.join(self._exact), 150)}"
                raise InvalidError(f'the table {self.name} has no column "{shorten(name, 60)}"{hint}')
            if column in columns:
                raise InvalidError(f'the column "{column.name}" is named twice')
            columns.append(column)
        return tuple(columns)


def _loose(name: str) -> str:
    return re.sub(r"[\s_\ufeff\u200b-]+", "", unicodedata.normalize("NFKC", name)).casefold()


def name_parts(table: str) -> list[str]:
    """`sales.orders` is a schema and a table. Double quotes keep a dot inside a name."""
    if not (match := re.fullmatch(rf"(?:({_PART})\.)??({_PART})", table.strip())):
        raise InvalidError(f'"{table}" is not of the form table or schema.table')
    return [
        part[1:-1].replace('""', '"') if len(part) > 2 and part[0] == part[-1] == '"' else part
        for part in filter(None, match.groups())
    ]


def conflict_clause(table: Table, columns: Sequence[Column], options: Import, dialect: Dialect) -> str:
    """The end of an INSERT, which both databases spell alike."""
    if options.on_conflict == "error":
        return ""
    key = table.resolve(options.conflict_target)
    if options.on_conflict == "replace" and not key:
        key = tuple(column for column in table.columns if column.in_key)
    if options.on_conflict == "replace" and not key:
        raise InvalidError(
            f'on_conflict: replace needs "conflict_target", as {table.name} has no primary key'
        )
    target = f"({column_list(key, dialect)}) " if key else ""
    wanted = table.resolve(options.update_columns) or [column for column in columns if column not in key]
    names = [dialect.quote(column.name) for column in wanted]
    if options.on_conflict == "ignore" or not names:
        return f" ON CONFLICT {target}DO NOTHING"
    return f" ON CONFLICT {target}DO UPDATE SET " + ", ".join(f"{name} = excluded.{name}" for name in names)


def column_list(columns: Sequence[Column], dialect: Dialect) -> str:
    return ", ".join(dialect.quote(column.name) for column in columns)


def read_cell(text: str, column: Column, options: Import, *, semicolons: bool = False) -> str:
    """Text as the database must be given it. What people read in two ways is never guessed."""
    if column.kind is Kind.TEXT:
        return text
    try:
        if column.kind is Kind.NUMBER:
            return _number(text.strip(), options.decimal_separator, semicolons)
        return _date(text.strip(), options.date_order) if column.kind is Kind.DATE else text
    except ValueError as error:
        raise InvalidError(f'"{shorten(text, 60)}" in the column "{column.name}" {error}') from None


def _number(text: str, separator: str | None, semicolons: bool) -> str:
    if text.isascii() and text.isdecimal():
        return text
    if not text.isascii():
        text = text.translate(_PLAIN_DIGITS)
    if not separator and semicolons and _THOUSANDS_OR_FRACTION.fullmatch(text):
        raise ValueError('may hold thousands or a fraction; set decimal_separator to "," or "."')
    if separator and _GROUPED[separator].fullmatch(text):
        text = re.sub(rf"[^-+0-9{separator}]", "", text)
    if separator == ",":
        text = text.translate({ord(","): ".", ord("."): ","})
    if _NUMBER.fullmatch(text) or text.lower().lstrip("+-") in ("nan", "inf", "infinity", "true", "false"):
        return text
    if not separator and re.fullmatch(r"[-+]?[0-9][0-9.,' \xa0\u202f]*", text):
        raise ValueError('is not a plain number; set decimal_separator to "," or "."')
    raise ValueError("is not a number; if it stands for no value, add it to null_values")


def _date(text: str, order: str | None) -> str:
    """ISO 8601, the only form that SQLite can sort and compute with."""
    if text[4:5] == "-" and text[:4].isdecimal():
        return text
    if re.fullmatch(r"[0-9]{5}(?:[.,][0-9]+)?", text):
        raise ValueError("looks like a spreadsheet's day number; format that column as a date and save again")
    if match := _YEAR_FIRST.fullmatch(text):
        return f"{match['year']}-{match['month']:0>2}-{match['day']:0>2}{match['rest']}"
    if match := _NAMED_MONTH[0].fullmatch(text) or _NAMED_MONTH[1].fullmatch(text):
        month = _MONTHS.index(match["month"].lower()) + 1
        return f"{match['year']}-{month:02}-{match['day']:0>2}{match['rest']}"
    if not (match := _LOCAL_DATE.fullmatch(text)):
        return text
    first, second, year, rest = match.groups()
    if len(year) == 2:
        raise ValueError("has no century; write dates as 2026-01-31")
    if not order:
        raise ValueError("may start with the day or the month; set date_order to dmy or mdy")
    day, month = map(int, (first, second) if order == "dmy" else (second, first))
    if not (1 <= month <= 12 and 1 <= day <= 31):
        raise ValueError(f"is not a date in the order {order}")
    return f"{year}-{month:02}-{day:02}{rest}"
