"""Five-field cron expressions, and the instants at which they fire.

croniter expands the fields and steps from one matching date to the next. It is never shown a zone,
because its rule for a change of the clocks is not ours.

Daylight saving: an expression with a fixed hour fires once a day, so a time that the clocks
skip fires at the end of the gap, and a time that they repeat fires on its first pass. An hour
field that starts with `*` follows real time instead.
"""

import calendar
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from functools import cached_property, lru_cache
from itertools import islice, product, repeat

from dagu_common.clock import DAY, MINUTE, to_datetime, to_instant
from dagu_common.workflow import cron_fields
from dagu_common.workflow.cron_fields import FIELDS, Expansion, expand, is_hashed, possibilities
from dagu_common.zones import zone_named

_SHORTHANDS = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
_SEARCHED_YEARS = 50  # The longest wait, for a fifth Friday in February, is 40.
_MANY = 32_768  # A scheduler goes round all its DAGs, so a cache that holds fewer would never be hit.


@dataclass(frozen=True)
class Cron:
    text: str
    zone: tzinfo | None
    minutes: Expansion
    hours: Expansion
    days: Expansion
    months: Expansion
    weekdays: Expansion
    real_time: bool
    hashed: bool  # Whether its times depend on the DAG's name.

    def after(self, instant: int, zone: tzinfo) -> Iterator[int]:
        """Every firing later than `instant`, in order. `zone` yields to the expression's own."""
        zone = self.zone or zone
        day = to_datetime(instant, zone).date() - timedelta(days=2)
        while True:
            day = _next_date(self._dates, day)
            origin, offsets = self._firings(day, zone)
            for index in range(bisect_right(offsets, instant - origin), len(offsets)):
                instant = origin + offsets[index]
                yield instant

    @cached_property
    def _dates(self) -> tuple[str, ...]:
        """An expression for each restricted day field. Given both, croniter has `#` and `W` match both."""
        by_day = [f"0 0 {self.days.text} {self.months.text} *"] * self.days.restricted
        by_weekday = [f"0 0 * {self.months.text} {self.weekdays.text}"] * self.weekdays.restricted
        return tuple(by_day + by_weekday) or (f"0 0 * {self.months.text} *",)

    def _firings(self, day: date, zone: tzinfo) -> tuple[int, tuple[int, ...]]:
        """A day's firings, as an origin and sorted offsets from it."""
        origin = to_instant(datetime.combine(day, time(), zone))
        times = _times_of_day(self.hours.values, self.minutes.values)
        if to_datetime(origin - DAY, zone).utcoffset() == to_datetime(origin + 2 * DAY, zone).utcoffset():
            return origin, times
        return 0, _near_change(times, day, zone, self.real_time)


@lru_cache(maxsize=_MANY)  # DAGs that differ only in their times of day share the answers.
def _next_date(expressions: tuple[str, ...], day: date) -> date:
    """The first date after `day` that any of them matches."""
    from croniter import croniter

    start = datetime.combine(day, time())
    steppers = (croniter(each, start, max_years_between_matches=_SEARCHED_YEARS) for each in expressions)
    found: list[datetime] = [at for each in steppers for at in islice(each.all_next(datetime), 1)]
    if not found:  # What can never fire was refused, so this is the end of the calendar.
        raise OverflowError("date value out of range")
    return min(found).date()


@lru_cache(maxsize=4096)
def _times_of_day(hours: frozenset[int], minutes: frozenset[int]) -> tuple[int, ...]:
    return tuple(sorted((hour * 60 + minute) * MINUTE for hour in hours for minute in minutes))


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


def parse_cron(text: str, name: str = "") -> Cron:
    """`name` is the DAG's, which settles each `H`. Whether the text is valid does not depend on it."""
    cron = _parse(text, "")
    return _parse(text, name) if cron.hashed else cron


@lru_cache(maxsize=_MANY)
def _parse(text: str, name: str) -> Cron:
    words, zone = text.split(), None
    if words and words[0].startswith(("CRON_TZ=", "TZ=")):
        zone = zone_named(words.pop(0).partition("=")[2])
    if len(words) == 1 and words[0].lower() in _SHORTHANDS:
        words = _SHORTHANDS[words[0].lower()].split()
    try:
        cron = _from_fields(" ".join(text.split()), zone, words, name)
    except ValueError as error:
        raise ValueError(f'invalid cron expression "{text}": {error}') from None
    return cron


def _from_fields(text: str, zone: tzinfo | None, words: list[str], name: str) -> Cron:
    if words and words[0].startswith("@"):
        raise ValueError(f'the shorthands are {", ".join(_SHORTHANDS)}; for an interval use "every"')
    if len(words) != 5:
        raise ValueError(
            f"it has {len(words)} fields, not five (minute, hour, day of month, month, day of week)"
        )
    words = [word.lower() for word in words]
    minutes, hours, days, months, weekdays = map(expand, words, FIELDS, repeat(name))
    if not weekdays.restricted and not days.nearest:
        _require_a_date(*words[2:4])
    real_time, hashed = words[1][0] in "*?", any(map(is_hashed, words))
    return Cron(text, zone, minutes, hours, days, months, weekdays, real_time, hashed)


@lru_cache(maxsize=1024)
def _require_a_date(day: str, month: str) -> None:
    """Under every name, so that renaming a DAG cannot silence it."""
    choices = product(possibilities(day, cron_fields.DAY), possibilities(month, cron_fields.MONTH))
    fires = [
        min(days) <= max(calendar.monthrange(2000, each)[1] for each in months) for days, months in choices
    ]
    if not any(fires):
        raise ValueError("it can never fire, because no such month has such a day")
    if not all(fires):
        raise ValueError("it might never fire, because H can pick a day and a month that do not go together")
