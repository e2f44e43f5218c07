"""What the planner is told about one DAG, and what it answers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dagu_coordinator.schedule.rules import Rule
from dagu_coordinator.store.breaker_state import Breaker
from dagu_coordinator.store.slot_records import Action, EntryPause, EntryState, Slot


@dataclass(frozen=True)
class Facts:
    entries: Mapping[str, EntryState] = field(default_factory=dict)
    backlog: Sequence[Slot] = ()
    busy: Collection[str] = ()  # The commands that have a run queued or running.
    ran: Collection[tuple[str, int]] = ()  # The undecided slots that already have a run.
    successes: Sequence[int] = ()  # When runs succeeded that the schedule did not make.
    breaker: Breaker | None = None
    probing: bool = False
    watching_since: int = 0  # Slots due before this were due while nobody could fire them.
    last_tick: int = 0  # When the previous definition was last known to be in force.
    forgo_until: int = 0
    pauses: Mapping[str, EntryPause] = field(default_factory=dict)


class Replay(NamedTuple):
    """Overdue slots that catch-up has taken on."""

    rule: Rule
    since: int
    slots: int


@dataclass
class Plan:
    actions: list[Action] = field(default_factory=list)
    entries: dict[str, EntryState] = field(default_factory=dict)
    pauses: dict[str, EntryPause] = field(default_factory=dict)
    replays: list[Replay] = field(default_factory=list)
    breaker: Breaker | None = None
    backlog: int = 0
    wake_at: int | None = None
