"""A DAG's scheduling keys, Dagu's and Ductile's alike, reduced to one rule for each entry."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from enum import StrEnum
from functools import cached_property
from itertools import groupby, islice, takewhile

from dagu_common.clock import DAY, LONGEST, MINUTE, SECOND, rfc3339, to_datetime
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.schedule import Entry
from dagu_coordinator.schedule.calendars import Calendar, EntryCalendars
from dagu_coordinator.schedule.shifts import Shifts
from dagu_coordinator.schedule.timetable import Timetable
from dagu_coordinator.store.slot_records import Reason, Refusal, Slot

# The keys of the entries that plain cron expressions share. No id can start with `@`.
CRON, STOP, RESTART = "@cron", "@stop", "@restart"
BACKLOG_LIMIT = 1000
RUN_ALL_LIMIT = 100
_SEARCHED_MINUTES = 20_000  # Those that have a slot. Exclusions repeat within a week, which has half as many.
_HORIZON = 6 * LONGEST  # Later than any `at`, and well short of the last date that Python has.
_CRON_CYCLE = 41 * 366 * DAY  # Every date, even 29 February, falls on every weekday within this.


class Overlap(StrEnum):
    """What a slot does when it finds the DAG busy."""

    SKIP = "skip"
    ALL = "all"
    LATEST = "latest"
    QUEUE = "queue"
    CANCEL = "cancel"


@dataclass(frozen=True)
class Rule:
    dag: str
    key: str
    timetable: Timetable
    window: int  # How far back overdue slots are replayed; 0 is not at all.
    replay_limit: int
    backlog: Overlap  # For slots in the backlog: skip, all or latest.
    live: Overlap
    skip_if_successful: bool
    restart_wait: int
    calendars: EntryCalendars | None = None

    @property
    def entry(self) -> Entry:
        return self.timetable.entries[0]

    @property
    def starts(self) -> bool:
        """Whether it is one of the start entries, which alone are caught up and backfilled."""
        return self.key not in (STOP, RESTART)

    @property
    def label(self) -> str:
        return entry_label(self.key)

    @cached_property
    def _shifts(self) -> Shifts | None:
        return Shifts(self.timetable, self.calendars, self.exclusion) if self.calendars else None

    @property
    def calendar_error(self) -> str:
        return self.calendars.error if self.calendars else ""

    @property
    def reach(self) -> int:
        """More than `shift` can move a slot."""
        return self._shifts.reach if self._shifts else 0

    def moved(self, at: int) -> int:
        return self._shifts.moved(at) if self._shifts else at

    def shift_note(self, at: int) -> str:
        if not self._shifts or self.moved(at) == at:
            return ""
        return f"moved to {rfc3339(self.moved(at))}: {self._shifts.cause(at)}"

    def refusal(self, at: int, first_seen_at: int) -> Refusal | None:
        """Why the entry's own keys give the slot no run."""
        if self._shifts:
            return self._shifts.refusal(at, first_seen_at)
        return Refusal(reason) if (reason := self.exclusion(at)) else None

    def exclusion(self, at: int) -> Reason | None:
        """What `not_on` and `only_between` say."""
        entry = self.entry
        if not entry.not_on and not entry.only_between:
            return None
        local = to_datetime(at, self.timetable.zone)
        if local.isoweekday() % 7 in entry.not_on:
            return Reason.EXCLUDED_DAY
        start, end = entry.only_between or (0, 24 * 60)
        minute = local.hour * 60 + local.minute
        inside = start <= minute < end if start < end else minute >= start or minute < end
        return None if inside else Reason.OUTSIDE_WINDOW

    def fire_time(self, at: int, first_seen_at: int) -> int:
        """The slot's time with its shift and its jitter, which no restart moves and is less than a period."""
        if not self.entry.jitter:
            return self.moved(at)
        room = min(self.entry.jitter, (self.timetable.next(at, first_seen_at) or at + LONGEST) - at)
        digest = hashlib.sha256(f"{self.dag}/{self.key}/{at}".encode()).digest()
        return self.moved(at) + int.from_bytes(digest[:8]) % room

    def upcoming(self, instant: int, first_seen_at: int) -> Iterator[int]:
        """The times at which it will fire, as far as a bounded search finds them."""
        if self._shifts:
            yield from (
                self.fire_time(at, first_seen_at) for at in self._shifts.firing(instant, first_seen_at)
            )
            return
        horizon = min(instant + _CRON_CYCLE, _HORIZON) if self.entry.cron else _HORIZON
        slots = takewhile(lambda at: at < horizon, self.timetable.after(instant, first_seen_at))
        for minute, times in islice(groupby(slots, lambda at: at - at % MINUTE), _SEARCHED_MINUTES):
            if not self.exclusion(minute):
                yield from (self.fire_time(at, first_seen_at) for at in times)

    def run_id(self, slot: Slot) -> str:
        name = re.sub(r"[^A-Za-z0-9_-]", "_", self.dag)[:31]
        identity = self.dag if self.key == CRON else f"{self.dag}/{self.key}"
        digest = hashlib.sha256(identity.encode()).hexdigest()
        prefix = "catchup" if slot.catchup else "sched"
        return f"{prefix}-{name}-{digest[:8]}-{to_datetime(slot.at):%Y%m%dT%H%M%S}"


def entry_label(key: str) -> str:
    return "default" if key == CRON else key.removeprefix("@")


def rules_of(
    dag: Dag, zone: tzinfo, queues_enabled: bool = True, calendars: Mapping[str, Calendar] = {}
) -> list[Rule]:
    """Stops come first, so that one which falls on a start's instant does not stop the new run."""
    if not dag.schedule:
        return []
    groups = [
        (STOP, dag.schedule.stop),
        (RESTART, dag.schedule.restart),
        (CRON, tuple(entry for entry in dag.schedule.start if entry.plain)),
        *((entry.key, (entry,)) for entry in dag.schedule.start if not entry.plain),
    ]
    return [_rule(dag, key, entries, zone, queues_enabled, calendars) for key, entries in groups if entries]


def _rule(
    dag: Dag,
    key: str,
    entries: tuple[Entry, ...],
    zone: tzinfo,
    queues_enabled: bool,
    calendars: Mapping[str, Calendar],
) -> Rule:
    entry, overlap = entries[0], Overlap(dag.overlap_policy)
    window = dag.catchup_window if queues_enabled else 0
    limit, backlog = BACKLOG_LIMIT, overlap
    if key in (STOP, RESTART) or entry.catch_up == "skip" or entry.once:
        window = 0
    elif entry.catch_up:
        window, limit = LONGEST, RUN_ALL_LIMIT
        backlog = Overlap.ALL if entry.catch_up == "run_all" else Overlap.LATEST
    zone = zone if entry.plain else entry.zone(zone)
    return Rule(
        dag=dag.name,
        key=key,
        timetable=Timetable(entries, zone, dag.name),
        window=window,
        replay_limit=1 if backlog is Overlap.LATEST else limit,
        backlog=Overlap.LATEST if key == RESTART else backlog,
        live=Overlap(entry.if_running or overlap),
        skip_if_successful=dag.skip_if_successful and key not in (STOP, RESTART),
        restart_wait=round(dag.restart_wait_sec * SECOND),
        calendars=EntryCalendars.of(entry, zone, calendars) if entry.calendars else None,
    )
