"""Printing: results on stdout, messages on stderr, and colour only on a terminal."""

import json
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

from dagu_common.clock import format_elapsed, now, rfc3339
from dagu_common.protocol.states import State

quiet = False
_warned: set[str] = set()

BOLD = "1"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_LOOKS = {
    State.NOT_STARTED: ("·", "2"),
    State.QUEUED: ("○", "36"),
    State.RUNNING: ("▶", "34"),
    State.RETRYING: ("↻", "33"),
    State.SUCCEEDED: ("✓", "32"),
    State.PARTIALLY_SUCCEEDED: ("◐", "33"),
    State.FAILED: ("✗", "31"),
    State.ABORTED: ("■", "35"),
    State.SKIPPED: ("↷", "2"),
    State.WAITING: ("◷", "33"),
    State.REJECTED: ("⊘", "31"),
}


def is_terminal(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb" and "utf" in stream.encoding.lower()


def paint(text: str, code: str, stream: TextIO) -> str:
    if code and is_terminal(stream) and not os.environ.get("NO_COLOR"):
        return f"\x1b[{code}m{text}\x1b[0m"
    return text


def marked(state: State, text: str, stream: TextIO) -> str:
    """A line about something in a state: with its symbol and colour on a terminal, and bare in a pipe."""
    symbol, code = _LOOKS[state]
    return f"{paint(symbol, code, stream)} {printable(text)}" if is_terminal(stream) else printable(text)


def printable(text: str) -> str:
    """Users' text must not be able to move the cursor or change the terminal."""
    return _CONTROL.sub("?", text)


def say(message: str) -> None:
    if not quiet:
        print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    """Once is enough, though both a command and its run may notice the same thing."""
    if message not in _warned:
        _warned.add(message)
        say(f"warning: {printable(message)}")


def say_marked(state: State, text: str) -> None:
    say(marked(state, text, sys.stderr))


def print_json(data: Any) -> None:
    print(json.dumps(data, indent=2))


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], empty: str = "", indent: str = ""
) -> None:
    cells = [[_cell(value) for value in row] for row in rows]
    if not cells:
        if empty:
            say(empty)
        return
    table = [[(header, BOLD) for header in headers], *cells]
    widths = [max(len(text) for text, _ in column) for column in zip(*table, strict=True)]
    widths[-1] = 0  # Nothing follows the last column.
    for row in table:
        sized = zip(row, widths, strict=True)
        line = "  ".join(paint(text.ljust(width), code, sys.stdout) for (text, code), width in sized)
        print(indent + line.rstrip())


def print_columns(records: Iterable[Mapping[str, Any]], columns: Mapping[str, str], empty: str = "") -> None:
    """A table of JSON records. `columns` gives each header's key."""
    print_table(list(columns), ([record[key] for key in columns.values()] for record in records), empty)


def print_fields(fields: Sequence[tuple[str, object]], indent: str = "") -> None:
    shown = [(f"{name}:", _cell(value)) for name, value in fields if value not in ("", None)]
    width = max((len(name) for name, _ in shown), default=0)
    for name, (text, code) in shown:
        print(f"{indent}{name.ljust(width)} {paint(text, code, sys.stdout)}")


def print_csv(rows: Sequence[dict[str, Any]], columns: Sequence[str]) -> None:
    import csv

    def inert(value: object) -> object:
        """A spreadsheet would run a cell that starts like a formula."""
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([inert(row[column]) for column in columns] for row in rows)


def instant(at: int | None) -> str | None:
    return rfc3339(at) if at else None


def elapsed(started_at: int | None, finished_at: int | None) -> str:
    return format_elapsed((finished_at or now()) - started_at) if started_at else ""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _cell(value: object) -> tuple[str, str]:
    """The text, and its colour if it has one."""
    if isinstance(value, State):
        _, code = _LOOKS[value]
        return value.value, code
    if isinstance(value, dict):
        value = ",".join(f"{key}={item}" for key, item in sorted(value.items()))
    if value in ("", None):
        return "-", ""
    return printable(" ".join(str(value).splitlines()).replace("\t", " ")), ""
