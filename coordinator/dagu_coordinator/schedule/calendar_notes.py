"""For a preview: the coming slots that calendars skip or move, and why."""

from itertools import groupby, islice, takewhile
from typing import NamedTuple

from dagu_coordinator.schedule.rules import Rule
from dagu_coordinator.store.slot_records import EntryState

_SEARCHED_SLOTS = 5000
_MAX_NOTES = 10


class Note(NamedTuple):
    at: int
    text: str


def between(rule: Rule, state: EntryState | None, now: int, last_fire_time: int) -> list[Note]:
    """Consecutive slots with one fate share a note, which has the time of the first."""
    if not rule.calendars:
        return []
    seen, since = (state.first_seen_at, max(state.watermark, now - rule.reach)) if state else (now, now)

    def text(at: int) -> str:
        if refusal := rule.refusal(at, seen):
            return f"skipped: {refusal.detail}" if refusal.detail and at > now else ""
        return rule.shift_note(at) if rule.moved(at) > now else ""

    slots = islice(rule.timetable.after(since, seen), _SEARCHED_SLOTS)
    shown = takewhile(lambda at: min(at, rule.moved(at)) <= last_fire_time, slots)
    return list(islice((Note(next(times), note) for note, times in groupby(shown, text) if note), _MAX_NOTES))
