"""What to do about one DAG's slots now. It takes facts and a time, and returns actions.

What always holds:
- Every slot between an entry's old and new watermark gets exactly one of Dispatch, Hold or Skip.
  A held slot is in the backlog, and gets a Dispatch or a Skip in a later plan.
- A slot that was due and undecided when an edit took it away gets a Skip.
- An entry's slots are dispatched in order, and its watermark never moves back.
- A suspended entry and its backlog stay as they are.
The caller commits a plan whole, so a crash loses and repeats nothing.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Sequence
from itertools import groupby

from dagu_common.clock import MINUTE
from dagu_common.workflow.schedule import DEFAULT_COMMAND
from dagu_coordinator.schedule.due_slots import Due, due_at, due_slots
from dagu_coordinator.schedule.plans import Facts, Plan, Replay
from dagu_coordinator.schedule.rules import BACKLOG_LIMIT, RESTART, STOP, Overlap, Rule
from dagu_coordinator.schedule.shifts import REACH
from dagu_coordinator.store.slot_records import (
    Dispatch,
    EntryPause,
    EntryState,
    Hold,
    Reason,
    Refusal,
    Skip,
    Slot,
    Stop,
)

GRACE = MINUTE  # A slot that is later than this is overdue, and not merely late.


def plan(rules: Sequence[Rule], facts: Facts, now: int) -> Plan:
    return _Planner(rules, facts, now).plan()


class _Planner:
    def __init__(self, rules: Sequence[Rule], facts: Facts, now: int) -> None:
        self._rules, self._facts, self._now = {rule.key: rule for rule in rules}, facts, now
        self._plan = Plan(breaker=facts.breaker, pauses=dict(facts.pauses))
        self._busy, self._probing = set(facts.busy), facts.probing
        self._backlogs: dict[str, deque[Slot]] = {key: deque() for key in self._rules}
        self._removed = {key: state for key, state in facts.entries.items() if key not in self._rules}
        self._unsaved: set[Slot] = set()  # Held by this plan, and not yet in the store.
        self._due: dict[str, Due] = {}  # For each entry that is not suspended.

    def plan(self) -> Plan:
        self._load_backlog()
        arrivals: list[tuple[Slot, int]] = []
        for rule in self._rules.values():
            before = self._facts.entries.get(rule.key) or self._take_over(rule)
            if self._pause(rule).suspended:
                self._plan.entries |= {rule.key: before} if before else {}
                continue
            self._plan.entries[rule.key] = self._reconcile(rule, before)
            if not self._backlogs[rule.key] and self._plan.entries[rule.key].offer_at is not None:
                self._update(rule, offer_at=None)  # The slot that it was for has been dropped.
            arrivals += self._advance(rule, before)
        for state in self._removed.values():
            self._plan.pauses.pop(state.entry, None)
            self._skip_if_due(state)
        self._offer_backlogs()
        for slot, previous in sorted(arrivals, key=lambda arrival: arrival[0].at):
            self._arrive(self._rules[slot.entry], slot, previous)
        self._offer_backlogs()
        self._plan.actions += [Hold(slot) for slot in sorted(self._unsaved)]
        self._plan.backlog = sum(map(len, self._backlogs.values()))
        self._plan.wake_at = min(self._wake_times(), default=None)
        return self._plan

    def _pause(self, rule: Rule) -> EntryPause:
        return self._plan.pauses.get(rule.key, EntryPause())

    def _watching_since(self, rule: Rule) -> int:
        resumed_at = self._pause(rule).resumed_at
        return max(self._facts.watching_since, resumed_at if resumed_at <= self._now else 0)

    def _forgo_until(self, rule: Rule) -> int:
        return max(self._facts.forgo_until, self._pause(rule).forgo_until)

    def _load_backlog(self) -> None:
        for slot in sorted(self._facts.backlog):
            if not (rule := self._rules.get(slot.entry)):
                self._skip(slot, Reason.ENTRY_REMOVED)
            elif rule.moved(slot.at) <= self._forgo_until(rule):
                self._skip(slot, Reason.MISSED)
            else:
                self._backlogs[slot.entry].append(slot)

    def _reconcile(self, rule: Rule, state: EntryState | None) -> EntryState:
        """The entry's state, begun if it is new and brought into line if it was edited."""
        timing = rule.timetable.timing
        if state and state.timing == timing:
            return state
        if state:
            # The new timing must not reach back into time that the old one had covered.
            covered = min(self._facts.last_tick, (state.next_slot or self._now) - 1)
            state = state._replace(timing=timing, watermark=max(state.watermark, covered), due_at=None)
            if state.next_slot != rule.timetable.next(state.watermark, state.first_seen_at):
                self._skip_if_due(state)
        else:
            state = EntryState(rule.key, timing, self._now, self._now, None)
        once = rule.timetable.next(0, state.first_seen_at) if rule.entry.once else None
        if once is not None and once <= state.watermark and state.last_fired_at is None:
            self._skip(Slot(once, rule.key), Reason.ALREADY_PAST)
        return state._replace(next_slot=rule.timetable.next(state.watermark, state.first_seen_at))

    def _take_over(self, rule: Rule) -> EntryState | None:
        """The state of a removed entry with the same times: this one, before an edit changed its key."""
        for key, state in self._removed.items() if rule.starts and not rule.entry.once else ():
            # A watermark ahead of the clock is what a new id is meant to get rid of.
            if (
                key not in (STOP, RESTART)
                and state.timing == rule.timetable.timing
                and state.watermark <= self._now + (0 if state.due_at is None else REACH)
            ):
                if key in self._plan.pauses:
                    self._plan.pauses.setdefault(rule.key, self._plan.pauses.pop(key))
                return self._removed.pop(key)._replace(entry=rule.key)
        return None

    def _skip_if_due(self, state: EntryState) -> None:
        if state.next_slot is not None and state.next_slot <= min(self._facts.last_tick, self._now):
            self._skip(Slot(state.next_slot, state.entry), Reason.ENTRY_REMOVED)

    def _fire_time(self, rule: Rule, at: int, state: EntryState) -> int:
        """An edit can move a slot's jitter into the past. It then fires at the edit, and is not overdue."""
        if rule.entry.shift:
            return self._due[rule.key].times[at]
        fire_time, edited_at = rule.fire_time(at, state.first_seen_at), self._facts.last_tick
        was_waiting = self._watching_since(rule) <= at <= edited_at < at + rule.entry.jitter
        return max(fire_time, min(edited_at, self._now)) if was_waiting else fire_time

    def _advance(self, rule: Rule, before: EntryState | None) -> list[tuple[Slot, int]]:
        """Move the watermark past every due slot. Returns the live ones, each with the time before it."""
        state = self._plan.entries[rule.key]
        edited_at = self._facts.last_tick if before and before.timing != state.timing else None
        self._due[rule.key] = due_slots(rule, state, self._now, edited_at if before else self._now)
        due, timed, *_ = self._due[rule.key]
        if due:
            watermark, seen = due[-1], state.first_seen_at
            self._update(rule, watermark=watermark, next_slot=rule.timetable.next(watermark, seen))
        self._update(rule, due_at=due_at(rule, self._plan.entries[rule.key], self._now))
        live = self._recover(rule, state, timed) if timed and self._is_overdue(rule, state, timed[0]) else 0
        return [(Slot(due[n], rule.key), due[n - 1] if n else state.watermark) for n in range(live, len(due))]

    def _is_overdue(self, rule: Rule, state: EntryState, at: int) -> bool:
        fire_time = self._fire_time(rule, at, state)
        return fire_time < self._watching_since(rule) or self._now - fire_time >= GRACE

    def _recover(self, rule: Rule, state: EntryState, due: Sequence[int]) -> int:
        """Deal with overdue slots. Returns the index from which they still count as live."""
        in_time = rule.entry.once or self._now - self._fire_time(rule, due[-1], state) < GRACE
        start = len(due) - 1 if in_time else len(due)
        moved = self._due[rule.key].times.__getitem__ if rule.entry.shift else None
        if rule.window:
            start = min(start, bisect_left(due, self._now - rule.window, key=moved))
        start = max(start, bisect_right(due, self._forgo_until(rule), key=moved))
        self._skip_stretch(rule, due[:start], Reason.MISSED)
        if not rule.window:
            return start
        self._replay(rule, state, due, start)
        return len(due)

    def _replay(self, rule: Rule, state: EntryState, due: Sequence[int], start: int) -> None:
        """Put the newest of the slots from `start` on in the backlog, as many as the rule allows."""
        first, room = len(due), rule.replay_limit
        while first > start and room:
            first -= 1
            if not rule.refusal(due[first], state.first_seen_at):
                room -= 1
        over_limit = Reason.SUPERSEDED if rule.replay_limit == 1 else Reason.MISSED
        self._skip_stretch(rule, due[start:first], over_limit)

        def objection(index: int) -> Refusal | None:
            return self._objection(rule, due[index], due[index - 1] if index else state.watermark)

        held = 0
        for refusal, indexes in groupby(range(first, len(due)), objection):
            times = [due[index] for index in indexes]
            if refusal:
                self._skip_stretch(rule, times, *refusal)
                continue
            for at in times:
                self._hold(rule, Slot(at, rule.key, catchup=True))
            held += len(times)
        if held:
            self._plan.replays.append(Replay(rule, max(state.watermark, self._now - rule.window), held))

    def _objection(self, rule: Rule, at: int, previous: int) -> Refusal | None:
        """What speaks against a slot whatever else is going on."""
        seen = self._plan.entries[rule.key].first_seen_at
        refusal = rule.refusal(at, seen) or self._due[rule.key].too_late.get(at)
        if refusal or not rule.skip_if_successful:
            return refusal
        # From one firing to the next, so that with jitter too a success counts against one slot only.
        since = rule.fire_time(previous, seen) if previous > seen else seen
        until = rule.fire_time(at, seen)
        succeeded = any(since < each <= until for each in self._facts.successes)
        return Refusal(Reason.ALREADY_SUCCEEDED) if succeeded else None

    def _arrive(self, rule: Rule, slot: Slot, previous: int) -> None:
        """Decide a live slot."""
        if refusal := self._objection(rule, slot.at, previous):
            self._skip(slot, *refusal)
        elif rule.key == STOP:
            self._plan.actions += [Stop("stopped by its stop schedule"), Dispatch(slot, "")]
            self._update(rule, last_fired_at=self._now)
            self._call_off_restart()
        elif rule.key == RESTART:
            self._plan.actions.append(Stop("stopped by its restart schedule"))
            self._hold(rule, slot)
        elif self._backlogs[rule.key]:
            self._hold(rule, slot)
        elif rule.entry.command not in self._busy or rule.live in (Overlap.QUEUE, Overlap.CANCEL):
            self._dispatch(rule, slot, cancel=rule.live is Overlap.CANCEL)
        elif rule.live is Overlap.SKIP:
            self._skip(slot, Reason.GUARD_BLOCKED)
        else:
            self._hold(rule, slot)

    def _call_off_restart(self) -> None:
        """Left waiting, it would start the DAG again after its stop, or as soon as the new run ended."""
        if waiting := self._backlogs.get(RESTART):
            self._skip(waiting.pop(), Reason.SUPERSEDED)
            self._update(self._rules[RESTART], offer_at=None)

    def _hold(self, rule: Rule, slot: Slot) -> None:
        backlog = self._backlogs[rule.key]
        backlog.append(slot)
        self._unsaved.add(slot)
        while len(backlog) > (1 if rule.backlog is Overlap.LATEST else BACKLOG_LIMIT):
            self._skip(backlog.popleft(), Reason.SUPERSEDED)

    def _offer_backlogs(self) -> None:
        """Offer the head of each backlog, oldest first, until none can move."""
        moving = [backlog for key, backlog in self._backlogs.items() if backlog and key in self._due]
        while moving:
            backlog = min(moving, key=lambda each: each[0].at)
            moved = self._offer(self._rules[backlog[0].entry], backlog)
            moving = [each for each in moving if each and (moved or each is not backlog)]

    def _offer(self, rule: Rule, backlog: deque[Slot]) -> bool:
        offer_at, slot = self._plan.entries[rule.key].offer_at, backlog[0]
        if (rule.key, slot.at) in self._facts.ran:
            self._skip(backlog.popleft(), Reason.ALREADY_EXISTS)
        elif rule.key == RESTART:
            if offer_at is None and not self._busy:
                offer_at = self._now + rule.restart_wait
                self._update(rule, offer_at=offer_at)
            if offer_at is None or offer_at > self._now:
                return False
            self._dispatch(rule, backlog.popleft())
        elif rule.entry.command not in self._busy:
            self._dispatch(rule, backlog.popleft())
        elif rule.backlog is Overlap.SKIP and (offer_at is None or offer_at <= self._now):
            self._skip(backlog.popleft(), Reason.GUARD_BLOCKED)
        else:
            return False
        self._update(rule, offer_at=self._now + GRACE if backlog and rule.backlog is Overlap.SKIP else None)
        return True

    def _dispatch(self, rule: Rule, slot: Slot, *, cancel: bool = False) -> None:
        run_id, breaker = rule.run_id(slot), self._plan.breaker
        if (rule.key, slot.at) in self._facts.ran:
            self._skip(slot, Reason.ALREADY_EXISTS)
            return
        if breaker:
            breaker = breaker.admit(run_id, self._now, self._probing)
            if not breaker:
                self._skip(slot, Reason.BREAKER_OPEN)
                return
            self._plan.breaker, self._probing = breaker, bool(breaker.probe)
        if cancel and rule.entry.command in self._busy:
            reason = "cancelled by a newer slot (if_running: cancel)"
            self._plan.actions.append(Stop(reason, rule.entry.command))
        self._plan.actions.append(Dispatch(slot, run_id, rule.shift_note(slot.at)))
        self._unsaved.discard(slot)
        self._busy.add(rule.entry.command)
        if rule.entry.command == DEFAULT_COMMAND:
            self._call_off_restart()
        self._update(rule, last_fired_at=self._now)

    def _skip(self, slot: Slot, reason: Reason, detail: str = "") -> None:
        self._unsaved.discard(slot)
        self._plan.actions.append(Skip(slot, reason, slot.at, detail=detail))

    def _skip_stretch(self, rule: Rule, times: Sequence[int], reason: Reason, detail: str = "") -> None:
        if times:
            self._plan.actions.append(Skip(Slot(times[0], rule.key), reason, times[-1], len(times), detail))

    def _update(self, rule: Rule, **changes: int | None) -> None:
        self._plan.entries[rule.key] = self._plan.entries[rule.key]._replace(**changes)  # type: ignore[arg-type]

    def _wake_times(self) -> list[int]:
        """A backlog that waits only for a run to end has no time: that run's end wakes the DAG."""
        times = []
        for key in self._due:
            if (state := self._plan.entries[key]).next_slot is not None:
                times.append(state.due_at or self._rules[key].fire_time(state.next_slot, state.first_seen_at))
            if self._backlogs[key] and state.offer_at is not None:
                times.append(state.offer_at if state.offer_at > self._now else self._now + GRACE)
        return times
