"""Schedule entries as a DAG file writes them: Dagu's cron forms and Ductile's maps."""

import hashlib
import re
from datetime import tzinfo
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dagu_common.clock import DAY, HOUR, MINUTE, SECOND, parse_duration, parse_instant
from dagu_common.config.calendars import CALENDAR_NAME
from dagu_common.json_text import to_json
from dagu_common.workflow.cron import parse_cron
from dagu_common.workflow.cron_fields import WEEKDAYS
from dagu_common.workflow.fields import Duration, Filled, Json, Node, listed, matching, shaped
from dagu_common.zones import zone_named

MONTHLY = -1  # An `every` that is a calendar month and not a fixed length.
DEFAULT_COMMAND = "poll"
_MAX_SHIFTED_A_DAY = 24
_PERIODS = {"hourly": HOUR, "daily": DAY, "weekly": 7 * DAY, "monthly": MONTHLY}
_WEEKDAY_NAMES = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday")


def _period(value: Any) -> int:
    if (word := str(value).lower()) in _PERIODS:
        return _PERIODS[word]
    period = parse_duration(word)
    if period < SECOND or period % SECOND:
        raise ValueError(f'"{value}" must be a whole number of seconds, at least 1s')
    return period


def _window(value: Any) -> tuple[int, int]:
    match = re.fullmatch(
        r" *([01]?[0-9]|2[0-3]):([0-5][0-9]) *- *([01]?[0-9]|2[0-3]|24(?=:00)):([0-5][0-9]) *", str(value)
    )
    if not match:
        raise ValueError(f'"{value}" is not a window such as "08:00-18:00"')
    start, end = int(match[1]) * 60 + int(match[2]), int(match[3]) * 60 + int(match[4])
    if start == end:
        raise ValueError(f'"{value}" is empty, so nothing could ever fire')
    return start, end


def _weekdays(value: Any) -> list[int]:
    numbers = {name: day for day in range(7) for name in (WEEKDAYS[day], _WEEKDAY_NAMES[day], str(day))}
    numbers["7"] = 0
    for word in listed(value):
        if str(word).lower() not in numbers:
            raise ValueError(f'"{word}" is not a weekday; use a name such as sunday, or 0 to 7')
    days = sorted({numbers[str(word).lower()] for word in listed(value)})
    if len(days) == 7:
        raise ValueError("it excludes every day, so nothing could ever fire")
    return days


def _zone_name(name: str) -> str:
    zone_named(name)
    return name


_Calendars = Annotated[
    tuple[Annotated[str, matching(CALENDAR_NAME, "be the name of a calendar in config.yaml")], ...],
    Field(min_length=1, max_length=20),
    shaped(listed, str | list[str]),
]


class Entry(Node):
    renames = {"expression": "cron"}
    lacking = {"profile": "runtime profiles"}

    id: Annotated[str, matching(re.compile(r"[\w.-]{1,64}"), "be at most 64 letters, digits, _, . or -")] = ""
    cron: Annotated[str, AfterValidator(lambda text: parse_cron(text).text)] | None = None
    every: Annotated[int, shaped(_period, str)] | None = None
    at: Annotated[int, shaped(lambda text: parse_instant(str(text)) // SECOND * SECOND, str)] | None = None
    after: Duration | None = None
    jitter: Duration = 0
    only_between: Annotated[tuple[int, int], shaped(_window, str)] | None = None  # Minutes of the day.
    not_on: Annotated[tuple[int, ...], shaped(_weekdays, str | int | list[str | int])] = ()  # 0 is Sunday.
    except_: _Calendars = Field((), alias="except")
    only: _Calendars = ()
    shift: Literal["next", "previous"] | None = None
    timezone: Annotated[str, AfterValidator(_zone_name)] = ""
    catch_up: Literal["skip", "run_once", "run_all"] | None = None
    if_running: Literal["skip", "queue", "cancel"] | None = None
    command: Filled = DEFAULT_COMMAND
    payload: dict[str, Json] = {}

    @classmethod
    def longhand(cls, value: Any) -> Any:
        return {"cron": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _has_one_timing(self) -> Self:
        if [self.cron, self.every, self.at, self.after].count(None) != 3:
            raise ValueError('an entry needs exactly one of "cron", "every", "at" and "after"')
        if self.cron and self.timezone and parse_cron(self.cron).zone:
            raise ValueError('give the zone once, with "timezone" or with CRON_TZ=')
        if self.catch_up and self.once:
            raise ValueError('"catch_up" has no meaning for "at" or "after", which always fire on return')
        return self

    @model_validator(mode="after")
    def _can_shift(self) -> Self:
        if both := set(self.except_) & set(self.only):
            raise ValueError(f'the calendar "{min(both)}" is in both "except" and "only"')
        if self.shift and not self.calendars:
            raise ValueError('"shift" moves the slots that "except" or "only" rules out, so it needs one')
        if self.shift and self._slots_a_day() > _MAX_SHIFTED_A_DAY:
            raise ValueError(
                f'"shift" moves slots by whole days, and takes at most {_MAX_SHIFTED_A_DAY} a day'
            )
        return self

    def _slots_a_day(self) -> float:
        if self.cron:
            cron = parse_cron(self.cron)
            return len(cron.hours.values) * len(cron.minutes.values)
        return DAY / self.every if self.every and self.every != MONTHLY else 1

    @property
    def calendars(self) -> tuple[str, ...]:
        return self.except_ + self.only

    @property
    def once(self) -> bool:
        return self.at is not None or self.after is not None

    @property
    def plain(self) -> bool:
        """A cron expression and nothing else."""
        return self.model_fields_set == {"cron"}

    @cached_property
    def key(self) -> str:
        """Its identity in the store and in run ids: the id, or else a digest of its content."""
        content = self.model_dump(mode="json", exclude_defaults=True)
        return self.id or hashlib.sha256(to_json(sorted(content.items())).encode()).hexdigest()[:12]

    def zone(self, default: tzinfo) -> tzinfo:
        own = parse_cron(self.cron).zone if self.cron else None
        return own or (zone_named(self.timezone) if self.timezone else default)


Entries = Annotated[tuple[Entry, ...], shaped(listed, str | Entry | list[str | Entry])]


class Schedule(Node):
    start: Entries = ()
    stop: Entries = ()
    restart: Entries = ()

    @classmethod
    def longhand(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.keys() & {"start", "stop", "restart"}:
            return value
        return {"start": value} if value else {}

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if not all(entry.plain for entry in (*self.stop, *self.restart)):
            raise ValueError('"stop" and "restart" take only cron expressions')
        keys = [entry.key for entry in self.start if not entry.plain]
        if len(set(keys)) < len(keys):
            raise ValueError('two entries are the same, or have the same "id"')
        return self

    @property
    def uses_calendars(self) -> bool:
        return any(entry.calendars for entry in self.start)


class CircuitBreaker(Node):
    threshold: Annotated[int, Field(ge=1, le=1_000_000)] = 3
    reset_after: Annotated[Duration, Field(gt=0)] = 30 * MINUTE
