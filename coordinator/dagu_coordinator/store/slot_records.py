"""Slots, what can become of them, and the stored state of the entries that produce them."""

from enum import StrEnum
from typing import NamedTuple


class Outcome(StrEnum):
    PENDING = "pending"
    DISPATCHED = "dispatched"
    SKIPPED = "skipped"


class Reason(StrEnum):
    ALREADY_EXISTS = "already_exists"
    ALREADY_PAST = "already_past"
    ALREADY_SUCCEEDED = "already_succeeded"
    BREAKER_OPEN = "breaker_open"
    CALENDAR_ERROR = "calendar_error"
    CALENDAR_EXCLUDED = "calendar_excluded"
    CALENDAR_MERGED = "calendar_merged"
    ENTRY_REMOVED = "entry_removed"
    EXCLUDED_DAY = "excluded_day"
    GUARD_BLOCKED = "guard_blocked"
    INVALID_RUN = "invalid_run"
    MISSED = "missed"
    OUTSIDE_WINDOW = "outside_window"
    SUPERSEDED = "superseded"

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Reason.ALREADY_EXISTS: "the slot already has a run",
    Reason.ALREADY_PAST: "the time had passed when the entry was first seen",
    Reason.ALREADY_SUCCEEDED: "a run that the schedule did not make had succeeded since the slot before",
    Reason.BREAKER_OPEN: "the circuit breaker was open",
    Reason.CALENDAR_ERROR: "a calendar could not say whether it may run",
    Reason.CALENDAR_EXCLUDED: "a calendar rules it out",
    Reason.CALENDAR_MERGED: "a calendar rules it out, and another slot runs where shift would take it",
    Reason.ENTRY_REMOVED: "the entry was removed, or its times changed, while the slot waited",
    Reason.EXCLUDED_DAY: "the day is listed in not_on",
    Reason.GUARD_BLOCKED: "an earlier run was still queued or running",
    Reason.INVALID_RUN: "no run could be created",
    Reason.MISSED: "no scheduler was running or the DAG was paused, and catch-up did not cover it",
    Reason.OUTSIDE_WINDOW: "the time is outside only_between",
    Reason.SUPERSEDED: "another slot took its place while it waited",
}


class Refusal(NamedTuple):
    reason: Reason
    detail: str = ""


class Slot(NamedTuple):
    at: int  # Nominal: before shift and jitter.
    entry: str
    catchup: bool = False


class EntryState(NamedTuple):
    entry: str
    timing: str  # What its times are computed from, so that an edit can be noticed.
    first_seen_at: int
    watermark: int  # Every slot up to here is decided or in the backlog.
    next_slot: int | None  # None once it is exhausted.
    offer_at: int | None = None  # When the head of its backlog stops waiting.
    last_fired_at: int | None = None
    last_success_at: int | None = None
    last_success_run: str = ""
    due_at: int | None = None  # With `shift`, when its next slot is to be decided.


class EntryPause(NamedTuple):
    """For one entry, what the columns of these names are for a DAG."""

    suspended: int = 0
    resumed_at: int = 0
    forgo_until: int = 0


class Dispatch(NamedTuple):
    slot: Slot
    run_id: str
    detail: str = ""


class Hold(NamedTuple):
    slot: Slot


class Skip(NamedTuple):
    """`slot`, or a stretch of `slots` from it to `last_at`."""

    slot: Slot
    reason: Reason
    last_at: int
    slots: int = 1
    detail: str = ""


class Stop(NamedTuple):
    """Stop the DAG's running runs. With `command`, stop those of that command, queued ones too."""

    reason: str
    command: str | None = None


Decision = Dispatch | Hold | Skip  # What becomes of one slot.
Action = Decision | Stop
