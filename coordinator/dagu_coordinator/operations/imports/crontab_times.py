"""From a crontab line's time fields to the entries that fire when Vixie cron would.

Its rules differ from ours in two places, and both depend on whether a field starts with `*`:
- If either day field does, both must match. Otherwise either may.
- If the minute or the hour does, the job follows real time when the clocks change.
"""

import re
from collections.abc import Sequence
from datetime import tzinfo
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

from dagu_common import clock
from dagu_common.clock import DAY, MINUTE
from dagu_common.text import shorten
from dagu_common.workflow import cron_fields
from dagu_common.workflow.cron import parse_cron
from dagu_common.workflow.cron_fields import FIELDS, WEEKDAY, WEEKDAYS, Field

_SHORTHANDS = ("@yearly", "@annually", "@monthly", "@weekly", "@daily", "@midnight", "@hourly")
_ITEM = re.compile(r"(?:\*|(\w{1,9})(?:-(\w{1,9}))?)(?:/([0-9]{1,9}))?", re.ASCII)
_YEARS_AHEAD = 3


class Times(NamedTuple):
    entries: list[dict[str, Any]]  # No two of them share an instant.
    remarks: list[str]


class _Values(NamedTuple):
    word: str
    field: Field
    values: frozenset[int]

    @property
    def is_starred(self) -> bool:
        return self.word.startswith("*")

    @property
    def is_whole(self) -> bool:
        return len(self.values) == self.field.high - self.field.low + 1

    @property
    def spelling(self) -> str:
        """The author's own, wherever it means the same here."""
        try:
            ours = cron_fields.expand(self.word, self.field, "")
            if ours.values == self.values and (ours.restricted or self.is_whole):
                return self.word
        except ValueError:
            pass
        listed = ",".join(map(str, sorted(self.values)))
        return f"*/24,{listed}" if self.is_starred and self.field is cron_fields.HOUR else listed


def convert_times(words: Sequence[str], zone: tzinfo) -> Times:
    """Raises ValueError for a line that cron refuses or never runs."""
    if len(words) == 1:
        return Times([{"cron": _shorthand(words[0])}], [])
    remarks: list[str] = []
    minutes, hours, days, months, weekdays = (
        _read(word.lower(), field, remarks) for word, field in zip(words, FIELDS, strict=True)
    )
    day, weekday, more = _days(days, weekdays)
    entries: list[dict[str, Any]] = [{"cron": hours.spelling}]
    if minutes.is_starred and not hours.is_starred and hours.values & _changing_hours(zone):
        entries = [{"cron": "*", **window} for window in _windows(hours)]
    for entry in entries:
        entry |= {"cron": f"{minutes.spelling} {entry['cron']} {day} {months.spelling} {weekday}", **more}
        parse_cron(entry["cron"])
    return Times(entries, remarks)


def _shorthand(word: str) -> str:
    if word == "@reboot":
        raise ValueError("@reboot has no counterpart; leave it in cron, or make it a service")
    if word not in _SHORTHANDS:
        raise ValueError(f'cron has no "{shorten(word, 40)}", only {", ".join(_SHORTHANDS)} and @reboot')
    return word


def _days(days: _Values, weekdays: _Values) -> tuple[str, str, dict[str, Any]]:
    """The two fields, and what else the entry needs."""
    if not days.is_starred and not weekdays.is_starred:
        is_daily = days.is_whole or weekdays.is_whole
        return ("*", "*", {}) if is_daily else (days.spelling, weekdays.spelling, {})
    if days.is_whole or weekdays.is_whole:
        return "*" if days.is_whole else days.spelling, "*" if weekdays.is_whole else weekdays.spelling, {}
    return days.spelling, "*", {"not_on": [WEEKDAYS[day] for day in range(7) if day not in weekdays.values]}


def _windows(hours: _Values) -> list[dict[str, str]]:
    """Only an hour field of `*` follows real time here, so windows have to choose the hours."""
    if hours.is_whole:
        return [{}]
    stretches = (list(each) for inside, each in groupby(range(24), hours.values.__contains__) if inside)
    return [{"only_between": f"{each[0]:02}:00-{each[-1] + 1:02}:00"} for each in stretches]


@lru_cache(maxsize=64)
def _changing_hours(zone: tzinfo) -> frozenset[int]:
    """The hours of the day that the zone's clocks will skip or repeat, wholly or in part."""

    def offset(instant: int) -> int:
        found = clock.to_datetime(instant, zone).utcoffset()
        return int(found.total_seconds()) * 1000 if found else 0

    today, step, hours = clock.now() // DAY * DAY, 15 * MINUTE, set[int]()
    for day in range(today, today + _YEARS_AHEAD * 366 * DAY, DAY):
        if (before := offset(day)) != (after := offset(day + DAY)):
            change = next(at for at in range(day, day + DAY + 1, step) if offset(at) != before)
            walls = range(change + min(before, after), change + max(before, after), step)
            hours.update(clock.to_datetime(wall).hour for wall in walls)
    return frozenset(hours)


def _read(word: str, field: Field, remarks: list[str]) -> _Values:
    values: set[int] = set()
    for item in word.split(","):
        if not (found := _item(item, field)):
            hint = "; Sunday at the end of a range is 7" if field is WEEKDAY else ""
            remarks.append(f'the {field.name} range "{item}" runs backwards, so cron ignores it{hint}')
        values.update(value % 7 if field is WEEKDAY else value for value in found)
    if not values:
        raise ValueError(remarks[-1])
    return _Values(word, field, frozenset(values))


def _item(item: str, field: Field) -> range:
    if not (match := _ITEM.fullmatch(item)):
        raise ValueError(f'"{shorten(item, 40)}" is not a {field.name} in Vixie cron')
    first, last, step = match.groups()
    high = 7 if field is WEEKDAY else field.high
    if step and first and not last:
        raise ValueError(f'cron refuses a step without a range, "{item}"; write {first}-{high}/{step}')
    if step and not int(step):
        raise ValueError(f'the step in "{item}" is zero')
    if not first:
        return range(field.low, high + 1, int(step or 1))
    return range(_number(first, field, high), _number(last or first, field, high) + 1, int(step or 1))


def _number(word: str, field: Field, high: int) -> int:
    if word in field.names:
        return field.names.index(word) + field.low
    if not word.isdigit() or not field.low <= int(word) <= high:
        raise ValueError(f'the {field.name} must be from {field.low} to {high}, not "{word}"')
    return int(word)
