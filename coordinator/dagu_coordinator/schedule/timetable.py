"""When an entry's slots fall. Intervals count from when the entry was first seen, without drift."""

import calendar
import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import count, groupby, takewhile

from dagu_common.clock import DAY, SECOND, to_datetime, to_instant
from dagu_common.workflow.cron import parse_cron
from dagu_common.workflow.schedule import MONTHLY, Entry


@dataclass(frozen=True)
class Timetable:
    entries: tuple[Entry, ...]  # More than one only for plain cron expressions, whose slots merge.
    zone: tzinfo
    dag: str  # Its name settles each `H` in a cron expression.

    @property
    def timing(self) -> str:
        times = sorted(str(each.cron or (each.every, each.at, each.after)) for each in self.entries)
        return times[0] if self.entries[0].once else f"{'; '.join(times)} in {self.zone}"

    def after(self, instant: int, first_seen_at: int) -> Iterator[int]:
        entry, origin = self.entries[0], first_seen_at // SECOND * SECOND
        if entry.cron:
            merged = heapq.merge(
                *(parse_cron(each.cron or "", self.dag).after(instant, self.zone) for each in self.entries)
            )
            return (at for at, _ in groupby(merged))
        if entry.every == MONTHLY:
            return (at for at in self._months(instant, origin) if at > instant)
        if entry.every:
            return count(instant + entry.every - (instant - origin) % entry.every, entry.every)
        only = entry.at
        if only is None:
            # Rounded up, because run ids and slots are in whole seconds and a delay is a minimum.
            only = (first_seen_at + (entry.after or 0)) // SECOND * SECOND + SECOND
        return iter([only] if only > instant else [])

    def next(self, instant: int, first_seen_at: int) -> int | None:
        return next(self.after(instant, first_seen_at), None)

    def between(self, instant: int, until: int, first_seen_at: int) -> Sequence[int]:
        """Slots later than `instant`, up to and including `until`. A year of seconds takes no memory."""
        slots, every = self.after(instant, first_seen_at), self.entries[0].every
        if every and every != MONTHLY:
            return range(next(slots), until + 1, every)
        return list(takewhile(lambda at: at <= until, slots))

    def _months(self, instant: int, origin: int) -> Iterator[int]:
        """The same day and time each month, or the month's last day where it is shorter."""
        start = to_datetime(origin, self.zone)
        for months in count(min((instant - origin) // (days * DAY) for days in (28, 31)) - 1):
            year, month = divmod(start.year * 12 + start.month - 1 + months, 12)
            day = min(start.day, calendar.monthrange(year, month + 1)[1])
            yield to_instant(start.replace(year=year, month=month + 1, day=day))
