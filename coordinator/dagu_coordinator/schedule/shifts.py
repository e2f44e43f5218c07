"""Where an entry's calendars and `shift` put each of its slots.

A slot is always known by its own time, so no edit of a calendar can make two of it. A shift changes
only when it fires. Those that fire do so in the order of their own times, since one that would meet
or pass another is merged into it, and so one watermark still tells which are decided.
"""

from collections.abc import Callable, Iterator
from datetime import date, datetime, timedelta, tzinfo

from dagu_common.clock import DAY, MINUTE, to_datetime, to_instant
from dagu_coordinator.schedule.calendars import EntryCalendars
from dagu_coordinator.schedule.timetable import Timetable
from dagu_coordinator.store.slot_records import Reason, Refusal

MAX_DAYS = 31
REACH = (MAX_DAYS + 1) * DAY  # No slot moves as far as this.
_SEARCHED_SLOTS = 20_000
_SEARCHED_TIME = 3653 * DAY


class Shifts:
    """`exclusion` is what `not_on` and `only_between` say."""

    def __init__(
        self, timetable: Timetable, calendars: EntryCalendars, exclusion: Callable[[int], Reason | None]
    ) -> None:
        self._timetable, self._calendars, self._exclusion = timetable, calendars, exclusion
        self._step = {"next": 1, "previous": -1, None: 0}[timetable.entries[0].shift]
        self._targets: dict[int, int | Refusal] = {}
        self.reach = REACH if self._step else 0

    def moved(self, at: int) -> int:
        """When the slot fires before jitter, if it fires."""
        return target if self._step and isinstance(target := self._target(at), int) else at

    def refusal(self, at: int, first_seen_at: int) -> Refusal | None:
        target = self._target(at)
        if isinstance(target, Refusal):
            return target
        if target != at and self._is_merged(at, target, first_seen_at):
            return Refusal(Reason.CALENDAR_MERGED, self.cause(at))
        return None

    def cause(self, at: int) -> str:
        refusal = self._calendars.refusal(at)
        return refusal.detail if refusal else ""

    def firing(self, instant: int, first_seen_at: int) -> Iterator[int]:
        """The slots after `instant` that fire, as far as a bounded search finds them."""
        slots, horizon = self._timetable.after(instant, first_seen_at), 0
        for _ in range(_SEARCHED_SLOTS):
            if (at := next(slots, None)) is None or at >= (horizon := horizon or at + _SEARCHED_TIME):
                return
            if not (refusal := self.refusal(at, first_seen_at)):
                yield at
            elif refusal.reason is Reason.CALENDAR_ERROR:
                return
            elif (hopeless_until := self._hopeless_until(at, horizon)) > at:
                slots = self._timetable.after(hopeless_until - 1, first_seen_at)

    def _hopeless_until(self, at: int, horizon: int) -> int:
        opens = self._calendars.closed_until(at - self.reach, horizon + self.reach) - self.reach
        return max(opens, at - at % MINUTE + MINUTE) if self._exclusion(at) else opens

    def _target(self, at: int) -> int | Refusal:
        if not self._step:
            return self._objection(at) or at
        if at not in self._targets:
            self._targets[at] = self._search(at)
        return self._targets[at]

    def _objection(self, at: int) -> Refusal | None:
        return Refusal(reason) if (reason := self._exclusion(at)) else self._calendars.refusal(at)

    def _search(self, at: int) -> int | Refusal:
        refusal = self._objection(at)
        if not refusal or refusal.reason is not Reason.CALENDAR_EXCLUDED:
            return refusal or at
        local = to_datetime(at, self._timetable.zone)
        for days in range(1, MAX_DAYS + 1):
            target = _instant_of(local + timedelta(days * self._step), self._timetable.zone)
            objection = self._objection(target)
            if not objection or objection.reason is Reason.CALENDAR_ERROR:
                return objection or target
        return refusal._replace(detail=f"{refusal.detail}, with no day to move to within {MAX_DAYS}")

    def _is_merged(self, at: int, target: int, first_seen_at: int) -> bool:
        """Whether a slot that lies its way gets there first, or brings another day's slots to that day.

        Days are compared as well as times, since a change of the clocks can set two times an hour apart.
        """
        step, own_day, day = self._step, self._day(at), self._day(target)
        start, end = (at, target + 2 * DAY) if step > 0 else (target - 2 * DAY, at - 1)
        for other in self._timetable.between(start, end, first_seen_at)[::step]:
            if isinstance(lands := self._target(other), int):
                is_no_further = (self._day(lands) - day).days * step <= 0
                if (lands - target) * step <= 0 or (is_no_further and self._day(other) != own_day):
                    return True
        return False

    def _day(self, at: int) -> date:
        return to_datetime(at, self._timetable.zone).date()


def _instant_of(wall: datetime, zone: tzinfo) -> int:
    """As for cron: a time that the clocks skip is the end of the gap, and a repeated one its first pass."""
    at, other = to_instant(wall), to_instant(wall.replace(fold=1))
    if other >= at:
        return at
    minutes = range(other - other % MINUTE, at + 1, MINUTE)
    return next((each for each in minutes if to_datetime(each, zone).utcoffset() != wall.utcoffset()), at)
