"""What should become of each slot, written from docs/scheduling.md and sharing no code with the planner.

It keeps plain lists, looks at every entry on every tick, and knows nothing of watermarks or wake-ups.
"""

from bisect import bisect_right
from dataclasses import dataclass, field

MINUTE = 60_000


@dataclass
class Circuit:
    threshold: int
    reset_after: int
    failures: int = 0
    opened_at: int | None = None
    probe: int | None = None  # The slot whose run is on trial.

    def lets_through(self, slot, now):
        if self.opened_at is None:
            return True
        if self.probe or now < self.opened_at + self.reset_after:
            return False
        self.probe = slot
        return True

    def count(self, slot, succeeded, now):
        if self.opened_at is None or slot == self.probe:
            self.failures, self.probe = 0 if succeeded else self.failures + 1, None
            self.opened_at = now if self.failures >= self.threshold else None


@dataclass
class Pause:
    """Of one entry."""

    suspended: bool = False
    resumed_at: int = 0
    forgone_until: int = 0


@dataclass
class EntryModel:
    timetables: list  # For each version of the DAG, a function from when it was first seen to all its slots.
    command: str = "poll"
    window: int = 0
    limit: int = 1000
    waiting: str = "skip"  # The policy for slots in the backlog.
    live: str = "skip"
    excluded: object = lambda slot: None
    delay: object = lambda slot, first_seen: 0
    circuit: Circuit | None = None
    jitter: int = 0
    versions: tuple = ()  # Those of the DAG that have it, if not all do.
    outcomes: dict = field(default_factory=dict)
    backlog: list = field(default_factory=list)
    timetable: object = None
    to_come: list = field(default_factory=list)
    first_seen: int = 0
    patience_ends: int = 0
    pause: Pause | None = None

    def next_time(self):
        times = [self._fire_time(slot) for slot in self.to_come[:1]]
        return min(times + self._patience(), default=None)

    @property
    def suspended(self):
        return bool(self.pause and self.pause.suspended)

    def _patience(self):
        return [self.patience_ends] * bool(self.backlog and self.waiting == "skip")

    def tick(self, now, dag, busy):
        """Returns the runs that it creates, as (slot, trigger)."""
        self._now, self._busy, self._created = now, busy, []
        self._dag, pause = dag, self.pause or Pause()
        self._watched = dag.taken_over_at, dag.resumed_at, pause.resumed_at
        forgone_until = max(dag.forgone_until, pause.forgone_until)
        for slot, _ in self.backlog:
            if self._moved(slot) <= forgone_until:
                self.outcomes[slot] = "missed"
        self.backlog = [each for each in self.backlog if self._moved(each[0]) > forgone_until]
        if self.suspended:
            return []
        self._follow(self.timetables[dag.version % len(self.timetables)], dag.unchanged_until)
        due, never_late = self._take_due()
        oldest = self._due_since(due[0]) if due else now
        if oldest <= now - MINUTE or any(oldest < time <= now for time in self._watched):
            due = self._recover(due, forgone_until)
        self._drain()
        for slot in due + never_late:
            self._arrive(slot)
        self._drain()
        return self._created

    def _take_due(self):
        due = []
        while self.to_come and self._fire_time(self.to_come[0]) <= self._now:
            due.append(self.to_come.pop(0))
        return due, []

    def _objection(self, slot):
        return self.excluded(slot)

    def _moved(self, slot):
        return slot

    def _age(self, slot):
        """The time by which catch-up judges it."""
        return slot

    def _fire_time(self, slot):
        return slot + self.delay(slot, self.first_seen)

    def _due_since(self, slot):
        """A slot that is waiting out its jitter is not late just because of an edit."""
        edited, watched = self._dag.unchanged_until, self._watched
        if slot <= edited < slot + self.jitter and not any(slot < time <= self._now for time in watched):
            return max(self._fire_time(slot), min(edited, self._now))
        return self._fire_time(slot)

    def leave(self, now, dag, others):
        """An edit has removed it. A new entry with the same times carries on from it."""
        fresh = (each for each in others if each.timetable is None and self.timetable in each.timetables)
        heir = next(fresh, None) if max([self._covered, *self.outcomes]) <= now else None
        if heir:
            heir.timetable, heir.to_come, heir.first_seen = self.timetable, self.to_come, self.first_seen
            heir._covered = max([self._covered, *self.outcomes])
            heir.pause = heir.pause or self.pause
        else:
            self._drop_due(min(now, dag.unchanged_until))
        self.timetable, self.to_come, self.pause = None, [], None

    def _drop_due(self, edited_at):
        if self.to_come[0] <= edited_at:
            self.outcomes.setdefault(self.to_come[0], "entry_removed")

    def _follow(self, timetable, unchanged_until):
        if timetable is self.timetable:
            return
        if self.timetable is None:
            self.first_seen = self._covered = self._now
        else:
            self._covered = max(self._covered, *self.outcomes, min(unchanged_until, self.to_come[0] - 1))
            if self.to_come[0] not in timetable(self.first_seen):
                self._drop_due(min(self._now, unchanged_until))
        self.timetable, slots = timetable, timetable(self.first_seen)
        self.to_come = slots[bisect_right(slots, self._covered) :]

    def _recover(self, due, forgone_until):
        self.outcomes |= dict.fromkeys(due, "missed")
        wanted = [slot for slot in due if self._age(slot) > forgone_until]
        fresh = [slot for slot in wanted[-1:] if self._now - self._due_since(slot) < MINUTE]
        if not self.window:
            return fresh
        wanted = [slot for slot in wanted if self._age(slot) >= self._now - self.window or slot in fresh]
        if self.waiting == "latest":
            self.outcomes |= dict.fromkeys(wanted, "superseded")
        for slot in wanted[-1 if self.waiting == "latest" else -self.limit :]:
            if reason := self._objection(slot):
                self.outcomes[slot] = reason
            else:
                self._wait(slot, "catchup")
        return []

    def _arrive(self, slot):
        if reason := self._objection(slot):
            self.outcomes[slot] = reason
        elif self.backlog or (self._busy and self.live in ("all", "latest")):
            self._wait(slot, "scheduler")
        elif self._busy and self.live == "skip":
            self.outcomes[slot] = "guard_blocked"
        else:
            self._start(slot, "scheduler")

    def _wait(self, slot, trigger):
        if self.waiting == "latest" and self.backlog:
            self.outcomes[self.backlog.pop()[0]] = "superseded"
        if not self.backlog:
            self.patience_ends = 0
        self.backlog.append((slot, trigger))
        self.outcomes[slot] = "pending"

    def _drain(self):
        while self.backlog:
            if not self._busy:
                self._start(*self.backlog.pop(0))
            elif self.waiting == "skip" and self._now >= self.patience_ends:
                self.outcomes[self.backlog.pop(0)[0]] = "guard_blocked"
            else:
                return
            self.patience_ends = self._now + MINUTE

    def _start(self, slot, trigger):
        if self.circuit and not self.circuit.lets_through(slot, self._now):
            self.outcomes[slot] = "breaker_open"
        else:
            self.outcomes[slot], self._busy = "dispatched", True
            self._created.append((slot, trigger))


@dataclass
class DagModel:
    sources: list  # One for each version.
    entries: dict
    version: int | None = None  # As the scheduler last saw it; None while the file is broken or gone.
    suspended: bool = False
    unchanged_until: int = 0
    taken_over_at: int = 0
    resumed_at: int = 0
    forgone_until: int = 0

    def tick(self, now, busy):
        """Returns the runs that it creates, as (entry, slot, trigger). `busy` holds commands."""
        present = {
            key: each
            for key, each in self.entries.items()
            if self.version in (each.versions or [self.version])
        }
        for key, entry in self.entries.items():
            if key not in present and entry.timetable:
                entry.leave(now, self, present.values())
        return [
            (key, *run) for key, each in present.items() for run in each.tick(now, self, each.command in busy)
        ]

    @property
    def firing(self):
        return self.version is not None and not self.suspended
