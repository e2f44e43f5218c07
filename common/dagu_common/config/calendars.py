"""The `calendars` setting. Holidays and files are only named here, and read by whoever needs their days."""

import os
import re
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from typing import Any, TypedDict, cast

from dagu_common.config.kinds import BOOLEAN, PATH, TEXT, WORDS, Kind
from dagu_common.errors import InvalidError
from dagu_common.text import did_you_mean, shorten

CALENDAR_NAME = re.compile(r"[\w.-]{1,64}", re.ASCII)
MAX_CALENDARS = 100
MAX_DATES = 10_000
MAX_LABEL = 100
_MAX_HOLIDAYS = 50
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


class Source(TypedDict, total=False):
    """A calendar holds all that any of its parts does."""

    holidays: tuple[str, ...]
    file: str
    dates: dict[str, str]  # Each day's name, or nothing.
    weekends: tuple[int, ...]  # 0 is Monday.


def _calendars(value: Any) -> dict[str, Source]:
    if isinstance(value, str):
        value = _from_text(value) if value.strip() else {}
    if not isinstance(value, dict):
        raise ValueError("expected a map of names to calendars, such as {exchange: {holidays: NYSE}}")
    if len(value) > MAX_CALENDARS:
        raise ValueError(f"there are more than the limit of {MAX_CALENDARS} calendars")
    for name in value:
        if not CALENDAR_NAME.fullmatch(name):
            raise ValueError(f'the name "{shorten(name, 80)}" must be at most 64 letters, digits, _, . or -')
    return {str(name): _source(name, parts) for name, parts in value.items()}


def _from_text(text: str) -> Any:
    from dagu_common import yamltree

    try:
        return next(iter(yamltree.parse(text, "the value")), None)
    except InvalidError as error:
        raise ValueError(str(error)) from None


def _source(name: str, parts: Any) -> Source:
    keys = '"holidays", "file", "dates" or "weekends"'
    source = {}
    for key, value in parts.items() if isinstance(parts, dict) else ():
        if key not in _PARTS:
            hint = did_you_mean(key, _PARTS) or f"; it takes {keys}"
            raise ValueError(f'{name}: unknown key "{shorten(key, 100)}"{hint}')
        try:
            source[str(key)] = _PARTS[key](value)
        except ValueError as error:
            raise ValueError(f"{name}: {key}: {error}") from None
    if not source:
        raise ValueError(f"{name}: expected a map with {keys}")
    return cast(Source, source)


def _holidays(value: Any) -> tuple[str, ...]:
    codes = WORDS.parse(value or "")
    if not 1 <= len(codes) <= _MAX_HOLIDAYS:
        raise ValueError(f"expected 1 to {_MAX_HOLIDAYS} codes such as US, DE-BY or NYSE")
    return codes


def _file(value: Any) -> str:
    """Beside the config file, so that it is the same one wherever a command is run."""
    from dagu_common import yamltree

    if not value or "://" in TEXT.parse(value):
        raise ValueError("expected the path of an iCalendar file; download one that is on the web")
    folder = os.path.dirname(yamltree.mark_of(value).file)
    return PATH.parse(os.path.join(folder, os.path.expanduser(value)))


def _dates(value: Any) -> dict[str, str]:
    dates: dict[str, str] = {}
    for item in value if isinstance(value, list) else [value]:
        for text, label in item.items() if isinstance(item, dict) else [(item, "")]:
            for day in _days(TEXT.parse(text or "")):
                dates[day.isoformat()] = shorten(TEXT.parse(label or ""), MAX_LABEL)
                if len(dates) > MAX_DATES:
                    raise ValueError(f"there are more than the limit of {MAX_DATES:,} days")
    return dates


def _days(text: str) -> Iterator[date]:
    match = re.fullmatch(r" *(\d{4}-\d\d-\d\d)(?: *\.\. *(\d{4}-\d\d-\d\d))? *", text)
    if not match:
        example = "a date such as 2027-01-04, or a range such as 2026-12-24..2027-01-01"
        raise ValueError(f'expected {example}, not "{shorten(text, 60)}"')
    try:
        first, last = date.fromisoformat(match[1]), date.fromisoformat(match[2] or match[1])
    except ValueError as error:
        raise ValueError(f'"{text}" is not a date: {error}') from None
    if last < first:
        raise ValueError(f'"{text}" ends before it starts')
    return (first + timedelta(days) for days in range((last - first).days + 1))


def _weekends(value: Any) -> tuple[int, ...]:
    if not isinstance(value, list):
        try:
            return (5, 6) if BOOLEAN.parse(value) else ()
        except ValueError:
            raise ValueError("expected true, false or a list of days such as [friday, saturday]") from None
    numbers = {word: day for day, name in enumerate(_WEEKDAYS) for word in (name, name[:3])}
    for word in WORDS.parse(value):
        if word.lower() not in numbers:
            raise ValueError(f'"{shorten(word, 60)}" is not a day such as friday')
    return tuple(sorted({numbers[word.lower()] for word in WORDS.parse(value)}))


_PARTS: dict[str, Callable[[Any], Any]] = {
    "holidays": _holidays,
    "file": _file,
    "dates": _dates,
    "weekends": _weekends,
}
_SOURCE_SCHEMA = {
    "type": "object",
    "properties": {
        "holidays": {"type": ["string", "array"]},
        "file": {"type": "string"},
        "dates": {"type": ["string", "array", "object"]},
        "weekends": {"type": ["boolean", "array"]},
    },
    "additionalProperties": False,
}
CALENDARS = Kind("calendars", _calendars, {"type": "object", "additionalProperties": _SOURCE_SCHEMA})
