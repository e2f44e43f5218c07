"""Calendars as plain days and times, and what those of an entry say about an instant."""

import json
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, time, timedelta, tzinfo
from typing import NamedTuple, Self

from dagu_common.clock import MINUTE, to_datetime, to_instant
from dagu_common.workflow.schedule import Entry
from dagu_coordinator.store.calendars import Stored
from dagu_coordinator.store.slot_records import Reason, Refusal


class Span(NamedTuple):
    start: int
    end: int  # Not included.
    label: str


@dataclass(frozen=True)
class Calendar:
    name: str
    error: str = ""
    days: Mapping[str, str] = field(default_factory=dict)  # Names, by ISO date.
    weekends: Sequence[int] = ()  # 0 is Monday.
    spans: Sequence[Span] = ()  # In order, and none overlaps another.
    floating: Sequence[Span] = ()  # The same, for wall times that have no zone, counted as if in UTC.
    years: Sequence[int] = (1, 9999)  # The first and last that it can answer for.

    @classmethod
    def of(cls, name: str, stored: Stored | None) -> Self:
        if stored is None or stored.error:
            return cls(name, stored.error if stored else lacking(name))
        content = json.loads(stored.content)
        for key in ("spans", "floating"):
            content[key] = [Span._make(each) for each in content.get(key, ())]
        return cls(name, **content)

    def label(self, at: int, local: datetime) -> str | None:
        """What it has at that time, if anything. A holiday's name comes before a weekend."""
        if (label := self.days.get(local.date().isoformat())) is not None:
            return label or local.date().isoformat()
        span = _span_at(self.spans, at) or (self.floating and _span_at(self.floating, _wall(local)))
        if span:
            return span.label
        return "weekend" if local.weekday() in self.weekends else None

    def next_edge(self, at: int, local: datetime) -> int:
        """Its answer stays the same until then."""
        edges = [to_instant(datetime.combine(local.date() + timedelta(1), time(), local.tzinfo))]
        edges += _edge_after(self.spans, at)
        for wall in _edge_after(self.floating, _wall(local)):
            edges.append(to_instant(to_datetime(wall).replace(tzinfo=local.tzinfo)))
        return min(edge if edge > at else at + MINUTE for edge in edges)  # The clocks may have gone back.


@dataclass(frozen=True)
class EntryCalendars:
    excepted: tuple[Calendar, ...]
    only: tuple[Calendar, ...]
    zone: tzinfo

    @classmethod
    def of(cls, entry: Entry, zone: tzinfo, known: Mapping[str, Calendar]) -> Self:
        def named(names: Sequence[str]) -> tuple[Calendar, ...]:
            return tuple(known.get(name) or Calendar.of(name, None) for name in names)

        return cls(named(entry.except_), named(entry.only), zone)

    @property
    def error(self) -> str:
        return next((each.error for each in self.excepted + self.only if each.error), "")

    def refusal(self, at: int) -> Refusal | None:
        """A calendar that cannot answer refuses too: it might have been a holiday."""
        local = to_datetime(at, self.zone)
        for each in self.excepted + self.only:
            first, last = each.years
            if each.error or not first <= local.year <= last:
                error = each.error or f'the calendar "{each.name}" knows only the years {first} to {last}'
                return Refusal(Reason.CALENDAR_ERROR, error)
        for each in self.excepted:
            if label := each.label(at, local):
                return Refusal(Reason.CALENDAR_EXCLUDED, f"{label} ({each.name})")
        if self.only and not any(each.label(at, local) for each in self.only):
            return Refusal(Reason.CALENDAR_EXCLUDED, f"not in {' or '.join(each.name for each in self.only)}")
        return None

    def closed_until(self, at: int, horizon: int) -> int:
        """The first instant from `at` on that they do not exclude, or one past the horizon."""
        while at < horizon and (refusal := self.refusal(at)) and refusal.reason is Reason.CALENDAR_EXCLUDED:
            local = to_datetime(at, self.zone)
            at = min(each.next_edge(at, local) for each in self.excepted + self.only)
        return at


def lacking(name: str) -> str:
    return f'there is no calendar "{name}" under "calendars" in the scheduler\'s configuration'


def _wall(local: datetime) -> int:
    return to_instant(local.replace(tzinfo=UTC))


def _span_at(spans: Sequence[Span], at: int) -> Span | None:
    index = bisect_right(spans, at, key=lambda span: span.end)
    return spans[index] if index < len(spans) and spans[index].start <= at else None


def _edge_after(spans: Sequence[Span], at: int) -> list[int]:
    index = bisect_right(spans, at, key=lambda span: span.end)
    return [span.start if span.start > at else span.end for span in spans[index : index + 1]]
