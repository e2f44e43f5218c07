"""The shapes of the answers about schedules, calendars, backfills and breakers."""

from typing import NotRequired

from typing_extensions import TypedDict

from dagu_coordinator.web.api.responses import Errors, Warned


class Calendar(TypedDict):
    name: str
    error: str
    weekends: list[str]
    upcoming: list[dict[str, str]]


class Calendars(TypedDict):
    calendars: list[Calendar]


class Entry(TypedDict):
    id: str
    suspended: bool
    calendars: list[str]
    shift: str
    calendarError: str
    calendarNotes: list[dict[str, str]]
    description: str
    status: str
    next: list[str]
    watermark: str
    lastFiredAt: str
    lastSuccessAt: str


class Slot(TypedDict):
    """One slot, or `count` consecutive ones that were skipped for one reason."""

    entry: str
    scheduledTime: str
    lastScheduledTime: str
    count: int
    outcome: str
    catchup: bool
    reason: str
    explanation: str
    dagRunId: str


class Slots(Errors):
    name: str
    suspended: bool
    schedulerActive: bool
    backlog: int
    entries: list[Entry]
    slots: list[Slot]


class BackfillSlot(TypedDict):
    entry: str
    scheduledTime: str
    dagRunId: str
    action: str
    earlierStatus: str
    note: str


class Backfilled(Warned):
    total: int
    queued: int
    skipped: int
    slots: list[BackfillSlot]


class Breaker(TypedDict):
    name: str
    state: str
    transitions: list[dict[str, str]]
    failures: NotRequired[int]
    threshold: NotRequired[int]
    resetAfter: NotRequired[str]
    openedAt: NotRequired[str]
    probeAt: NotRequired[str]
