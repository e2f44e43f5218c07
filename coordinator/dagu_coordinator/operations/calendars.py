"""Looking at the calendars in force."""

from collections.abc import Iterator
from datetime import UTC, tzinfo
from typing import NamedTuple

from dagu_common.clock import rfc3339, to_datetime
from dagu_common.errors import NotFoundError
from dagu_common.text import did_you_mean, shorten
from dagu_coordinator.operations.scheduling import zone_in_force
from dagu_coordinator.schedule import calendar_lookup
from dagu_coordinator.schedule.calendars import Calendar
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import calendars
from dagu_coordinator.store.transaction import Tx

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class Occasion(NamedTuple):
    start: str  # A date, an instant, or a wall time without a zone.
    end: str  # Empty for a whole day.
    name: str


class CalendarView(NamedTuple):
    name: str
    error: str
    weekends: list[str]
    upcoming: list[Occasion]


def listing(installation: Installation, name: str, count: int) -> list[CalendarView]:
    """All of them, or the one that is named, each with up to `count` occasions that are not yet over."""
    config = installation.config

    def read(tx: Tx) -> list[CalendarView]:
        names = calendars.digests(tx) if calendar_lookup.follows_scheduler(tx, config) else config.calendars
        if name and name not in names:
            raise NotFoundError(f'there is no calendar "{shorten(name, 100)}"{did_you_mean(name, names)}')
        found, zone = (
            calendar_lookup.in_force(tx, config, [name] if name else names),
            zone_in_force(tx, config),
        )
        return [
            CalendarView(
                each.name,
                each.error,
                [_WEEKDAYS[day] for day in each.weekends],
                sorted(_occasions(each, tx.now, zone))[:count],
            )
            for _, each in sorted(found.items())
        ]

    return installation.store.read(read)


def record(view: CalendarView) -> dict[str, object]:
    """As both the CLI and the API give it in JSON."""
    return view._asdict() | {"upcoming": [each._asdict() for each in view.upcoming]}


def _occasions(calendar: Calendar, now: int, zone: tzinfo) -> Iterator[Occasion]:
    local = to_datetime(now, zone)
    today, wall = local.date().isoformat(), local.replace(tzinfo=UTC).timestamp() * 1000
    yield from (Occasion(day, "", label) for day, label in calendar.days.items() if day >= today)
    for spans, since, suffix in ((calendar.spans, now, ""), (calendar.floating, wall, "Z")):
        for start, end, label in spans:
            if end > since:
                yield Occasion(rfc3339(start).removesuffix(suffix), rfc3339(end).removesuffix(suffix), label)
