"""Which of an entry's undecided slots are due.

An entry with `shift` keeps in `due_at` when it next expects to decide one. If a slot turns out to have
been due before that, an edit has moved it into the past: it is due at the edit, and is not overdue.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

from dagu_common.clock import rfc3339
from dagu_coordinator.schedule.rules import Rule
from dagu_coordinator.store.slot_records import EntryState, Reason, Refusal


class Due(NamedTuple):
    slots: Sequence[int] = ()
    timed: Sequence[int] = ()  # Those at the start of `slots` for which being late makes a difference.
    times: Mapping[int, int] = {}  # With `shift`, when each of `timed` came due. They never decrease.
    too_late: Mapping[int, Refusal] = {}


def due_slots(rule: Rule, state: EntryState, now: int, timed_since: int | None) -> Due:
    """`timed_since` is when the entry got its present times, if this plan is the first to see them."""
    if rule.entry.shift:
        return Due() if _waits_for_mending(rule, state, now) else _shifted(rule, state, now, timed_since)
    if state.next_slot is None or state.next_slot > now:
        return Due()
    slots = rule.timetable.between(state.watermark, now, state.first_seen_at)
    if slots and rule.fire_time(slots[-1], state.first_seen_at) > now:
        slots = slots[:-1]
    return Due(slots, slots)


def due_at(rule: Rule, state: EntryState, now: int) -> int | None:
    """What `state.due_at` is to be. It outlasts a `shift` that has left the watermark ahead of the clock."""
    if state.next_slot is None:
        return None
    seen = state.first_seen_at
    if not rule.entry.shift:
        is_ahead = state.due_at is not None and state.watermark > now
        return rule.fire_time(state.next_slot, seen) if is_ahead else None
    if _waits_for_mending(rule, state, now):
        return state.due_at
    firing = (at for at in _undecided(rule, state, state.next_slot) if not rule.refusal(at, seen))
    if (first := next(firing, None)) is None:
        return state.next_slot
    fire_time = rule.fire_time(first, seen)
    return fire_time if first == state.next_slot else min(state.next_slot, fire_time)


def _waits_for_mending(rule: Rule, state: EntryState, now: int) -> bool:
    """A slot that was put off is not given up for a broken calendar before its time has come."""
    return bool(rule.calendar_error) and state.due_at is not None and state.due_at > now


def _undecided(rule: Rule, state: EntryState, until: int) -> Iterator[int]:
    """Every slot that could fire by then."""
    last = until + (rule.reach if rule.entry.shift == "previous" else 0)
    return takewhile(lambda at: at <= last, rule.timetable.after(state.watermark, state.first_seen_at))


def _shifted(rule: Rule, state: EntryState, now: int, timed_since: int | None) -> Due:
    seen, expected = state.first_seen_at, min(state.due_at or state.next_slot or now, now)
    slots: list[int] = []
    times: dict[int, int] = {}
    too_late, count, latest = {}, 0, expected
    for at in _undecided(rule, state, now):
        slots.append(at)
        if rule.refusal(at, seen):
            count = len(slots) if at <= now else count
            continue
        if (fire_time := rule.fire_time(at, seen)) > now:
            break
        count = len(slots)
        if timed_since is not None and fire_time <= timed_since < at:
            too_late[at] = Refusal(Reason.ALREADY_PAST, rule.shift_note(at))
        elif fire_time < expected and rule.calendars and (closed := rule.calendars.refusal(expected)):
            note = f"{closed.detail}, after an edit had moved it back to {rfc3339(fire_time)}"
            too_late[at] = closed._replace(detail=note)
        else:
            latest = max(latest, fire_time)
            times |= dict.fromkeys(slots[len(times) :], latest)  # Those before it that do not fire, too.
    return Due(slots[:count], slots[: len(times)], times, too_late)
