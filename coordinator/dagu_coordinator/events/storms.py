"""What to tell a person, so that a storm is a few messages and nothing goes unsaid. It is pure.

- What keeps happening to one DAG is an incident. It is told once, and then in reminders at growing intervals.
- What is untold at the same moment goes in one message.
- After a few messages in a row, the next ones come at growing intervals and gather what came between.
- DAGs whose failures were told together have their recoveries told together, but never after later news.
"""

import json
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Self

from dagu_common.clock import DAY, HOUR, MINUTE
from dagu_common.protocol.event_types import NEEDS_A_PERSON, EventType
from dagu_coordinator.store.events import Event

AT_ONCE = 3  # Messages.
LISTED = 10  # Events in one message.
_LONGEST_GAP, _CALM = 10 * MINUTE, 15 * MINUTE
TROUBLES = NEEDS_A_PERSON - {EventType.RUN_RECOVERED, EventType.RUN_WAITING}
_MENDED_BY_RECOVERY = (EventType.RUN_FAILED, EventType.DAG_OVERDUE, EventType.BREAKER_OPENED)


@dataclass
class Incident:
    latest: int  # An event's id.
    due_at: int  # For its reminder. Without a repeat by then, it is over.
    gap: int = HOUR
    repeats: int = 0
    is_told: bool = False
    in_storm: bool = False


@dataclass
class Message:
    events: list[int] = field(default_factory=list)  # The first few.
    counts: dict[str, int] = field(default_factory=dict)  # Of all, by type.
    repeats: int = 0  # Of its incidents, since they were last told of.
    last: int = 0  # Its newest event.

    def add(self, kind: str, event: int, repeats: int = 0) -> None:
        if len(self.events) < LISTED or kind not in self.counts:
            self.events.append(event)
        self.counts[kind] = self.counts.get(kind, 0) + 1
        self.repeats, self.last = self.repeats + repeats, max(self.last, event)

    def take_in(self, other: "Message") -> None:
        self.events += other.events
        self.counts = dict(Counter(self.counts) + Counter(other.counts))
        self.repeats, self.last = self.repeats + other.repeats, max(self.last, other.last)


@dataclass
class Memory:
    incidents: dict[str, Incident] = field(default_factory=dict)
    untold: Message = field(default_factory=Message)
    recovered: Message = field(default_factory=Message)  # Waiting for the rest of their storm.
    recovered_by: int = 0
    outgoing: Message | None = None  # It is stored before it is sent, so that a repeat is the same message.
    streak: int = 0
    told_at: int = 0

    @classmethod
    def load(cls, text: str) -> Self:
        fields = json.loads(text or "{}")
        messages = {
            key: Message(**fields[key]) for key in ("untold", "recovered", "outgoing") if fields.get(key)
        }
        incidents = {key: Incident(**each) for key, each in fields.get("incidents", {}).items()}
        return cls(**{**fields, **messages, "incidents": incidents})

    def dump(self) -> str:
        return json.dumps(asdict(self)) if self != Memory() else ""

    def hear(self, event: Event) -> None:
        key, now = f"{event.type} {event.dag or event.worker_id or event.message}", event.happened_at
        if event.type == EventType.RUN_RECOVERED:
            self._recover(event)
            return
        if (incident := self.incidents.get(key)) and (incident.repeats or now < incident.due_at):
            incident.latest = event.id
            if incident.is_told:
                incident.repeats += 1
                return
        elif event.type in TROUBLES:
            self.incidents[key] = Incident(event.id, now + HOUR)
        self.untold.add(event.type, event.id)

    def compose(self, now: int) -> None:
        """Fill `outgoing`, if there is something to say and it is time to."""
        self._remind(now)
        if self.recovered.counts and (self.untold.counts or now >= self.recovered_by or not self._has_storm):
            self.untold.take_in(self.recovered)
            self.recovered = Message()
        if self.outgoing or not self.untold.counts or now < self._next_message(now):
            return
        self.outgoing, self.untold = self.untold, Message()
        self.streak, self.told_at = self.streak + 1 if abs(now - self.told_at) < _CALM else 1, now
        for incident in (each for each in self.incidents.values() if not each.is_told):
            incident.is_told, incident.in_storm = True, len(self.outgoing.events) > 1

    def wake_at(self, now: int) -> int | None:
        times = [each.due_at for each in self.incidents.values()]
        times += [self._next_message(now)] if self.untold.counts else []
        return min([*times, self.recovered_by] if self.recovered.counts else times, default=None)

    @property
    def _has_storm(self) -> bool:
        failing = (each for key, each in self.incidents.items() if key.startswith(EventType.RUN_FAILED))
        return any(each.in_storm for each in failing)

    def _recover(self, event: Event) -> None:
        keys = [f"{kind} {event.dag}" for kind in _MENDED_BY_RECOVERY]
        ended = [self.incidents.pop(key) for key in keys if key in self.incidents]
        if (is_held := any(each.in_storm for each in ended)) and not self.recovered.counts:
            self.recovered_by = event.happened_at + HOUR
        message = self.recovered if is_held else self.untold
        message.add(event.type, event.id, sum(each.repeats for each in ended))

    def _next_message(self, now: int) -> int:
        if self.streak < AT_ONCE or self.told_at > now:  # The clock may have been set back.
            return now
        return self.told_at + min(MINUTE << min(self.streak - AT_ONCE, 10), _LONGEST_GAP)

    def _remind(self, now: int) -> None:
        for key, incident in [each for each in self.incidents.items() if each[1].due_at <= now]:
            if incident.repeats:
                self.untold.add(key.partition(" ")[0], incident.latest, incident.repeats)
                incident.gap, incident.repeats = min(4 * incident.gap, DAY), 0
                incident.due_at = now + incident.gap
            else:
                del self.incidents[key]
