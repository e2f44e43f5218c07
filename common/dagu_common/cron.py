"""Five-field cron expressions, and the instants at which they fire.

Daylight saving: an expression with a fixed hour fires once a day, so a time that the clocks
skip fires at the end of the gap, and a time that they repeat fires on its first pass. An hour
field that starts with `*` follows real time instead.
"""

import calendar
import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from functools import cached_property, lru_cache
from typing import NamedTuple

from dagu_common.clock import DAY, MINUTE, to_datetime, to_instant
from dagu_common.zones import zone_named

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
_SHORTHANDS = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
_PART = re.compile(r"(?:([*?])|(\w{1,4})(?:-(\w{1,4}))?)(?:/([0-9]{1,4}))?", re.ASCII)
LAST_DAY = -1


class _Field(NamedTuple):
    name: str
    low: int
    high: int
    names: tuple[str, ...] = ()


_MINUTE, _HOUR = _Field("minute", 0, 59), _Field("hour", 0, 23)
_DAY, _MONTH = _Field("day of month", 1, 31), _Field("month", 1, 12, MONTHS)
_WEEKDAY = _Field("day of week", 0, 6, WEEKDAYS)


@dataclass(frozen=True)
class Cron:
    text: str
    zone: tzinfo | None
    minutes: frozenset[int]
    hours: frozenset[int]
    days: frozenset[int] | None  # None, here and for weekdays, is an unrestricted field.
    months: frozenset[int]
    weekdays: frozenset[int] | None
    real_time: bool

    def after(self, instant: int, zone: tzinfo) -> Iterator[int]:
        """Every firing later than `instant`, in order. `zone` yields to the expression's own."""
        zone = self.zone or zone
        day = to_datetime(instant, zone).date() - timedelta(days=1)
        while True:
            if self._fires_on(day):
                origin, offsets = self._firings(day, zone)
                for index in range(bisect_right(offsets, instant - origin), len(offsets)):
                    instant = origin + offsets[index]
                    yield instant
            day += timedelta(days=1)

    def _fires_on(self, day: date) -> bool:
        if day.month not in self.months:
            return False
        by_weekday = self.weekdays is not None and day.isoweekday() % 7 in self.weekdays
        if self.days is None:
            return by_weekday or self.weekdays is None
        last = LAST_DAY in self.days and (day + timedelta(days=1)).day == 1
        return by_weekday or last or day.day in self.days

    @cached_property
    def _times_of_day(self) -> tuple[int, ...]:
        return tuple(sorted((hour * 60 + minute) * MINUTE for hour in self.hours for minute in self.minutes))

    def _firings(self, day: date, zone: tzinfo) -> tuple[int, tuple[int, ...]]:
        """A day's firings, as an origin and sorted offsets from it."""
        origin = to_instant(datetime.combine(day, time(), zone))
        if to_datetime(origin - DAY, zone).utcoffset() == to_datetime(origin + 2 * DAY, zone).utcoffset():
            return origin, self._times_of_day
        return 0, _near_change(self._times_of_day, day, zone, self.real_time)


@lru_cache(maxsize=256)  # It takes milliseconds, and every DAG asks at every slot for several days.
def _near_change(times_of_day: tuple[int, ...], day: date, zone: tzinfo, real_time: bool) -> tuple[int, ...]:
    midnight = datetime.combine(day, time(), zone)
    walls = (midnight + timedelta(milliseconds=offset) for offset in times_of_day)
    return tuple(sorted({instant for wall in walls for instant in _resolve(wall, zone, real_time)}))


def _resolve(wall: datetime, zone: tzinfo, real_time: bool) -> tuple[int, ...]:
    """The instants that stand for a wall time near a change of the clocks."""
    first, second = to_instant(wall), to_instant(wall.replace(fold=1))
    if first <= second:
        return (first, second) if real_time else (first,)
    if real_time:
        return ()
    before = to_datetime(second, zone).utcoffset()
    minutes = range(second, first + 1, MINUTE)
    return (next((at for at in minutes if to_datetime(at, zone).utcoffset() != before), first),)


@lru_cache(maxsize=1024)
def parse_cron(text: str) -> Cron:
    words, zone = text.split(), None
    if words and words[0].startswith(("CRON_TZ=", "TZ=")):
        zone = zone_named(words.pop(0).partition("=")[2])
    if len(words) == 1 and words[0].lower() in _SHORTHANDS:
        words = _SHORTHANDS[words[0].lower()].split()
    try:
        cron = _from_fields(" ".join(text.split()), zone, words)
    except ValueError as error:
        raise ValueError(f'invalid cron expression "{text}": {error}') from None
    return cron


def _from_fields(text: str, zone: tzinfo | None, words: list[str]) -> Cron:
    if words and words[0].startswith("@"):
        raise ValueError(f'the shorthands are {", ".join(_SHORTHANDS)}; for an interval use "every"')
    if len(words) != 5:
        raise ValueError(
            f"it has {len(words)} fields, not five (minute, hour, day of month, month, day of week)"
        )
    minute, hour, day, month, weekday = words
    days, months, weekdays = _restriction(day, _DAY), _expand(month, _MONTH), _restriction(weekday, _WEEKDAY)
    if days and not weekdays and min(days) > max(calendar.monthrange(2000, each)[1] for each in months):
        raise ValueError("it can never fire, because no such month has such a day")
    minutes, hours = _expand(minute, _MINUTE), _expand(hour, _HOUR)
    return Cron(text, zone, minutes, hours, days, months, weekdays, real_time=hour[0] in "*?")


def _restriction(word: str, field: _Field) -> frozenset[int] | None:
    values = _expand(word, field)
    return None if any(part in ("*", "?", "*/1", "?/1") for part in word.split(",")) else values


def _expand(word: str, field: _Field) -> frozenset[int]:
    parts = dict.fromkeys(word.lower().split(","))
    return frozenset(value for part in parts for value in _values(part, field))


def _values(part: str, field: _Field) -> list[int]:
    if part == "l" and field is _DAY:
        return [LAST_DAY]
    match = _PART.fullmatch(part)
    if not match:
        raise ValueError(f'"{part}" is not a valid {field.name}')
    star, first, last, step = match.groups()
    low = field.low if star else _number(first, field)
    high = _number(last, field) if last else max(field.high, low) if star or step else low
    if field is _WEEKDAY and last == "sun" and low > 0:
        high = 7
    if low > high:
        raise ValueError(f'the {field.name} range "{part}" runs backwards')
    if step and not int(step):
        raise ValueError(f'the step in "{part}" is zero')
    return [value % 7 if field is _WEEKDAY else value for value in range(low, high + 1, int(step or 1))]


def _number(word: str, field: _Field) -> int:
    if word in field.names:
        return field.names.index(word) + field.low
    high = 7 if field is _WEEKDAY else field.high
    if not word.isdigit() or not field.low <= int(word) <= high:
        raise ValueError(f'the {field.name} must be from {field.low} to {high}, not "{word}"')
    return int(word)
