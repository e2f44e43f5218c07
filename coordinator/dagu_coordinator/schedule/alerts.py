"""The events and deadlines that follow from what the scheduler decides and finds."""

from collections.abc import Mapping, Sequence

from dagu_common.clock import rfc3339
from dagu_common.protocol.event_types import EventType
from dagu_common.workflow.dag import Dag
from dagu_coordinator.runs import inputs
from dagu_coordinator.schedule.rules import Rule
from dagu_coordinator.store import catalog_state, deadlines, events
from dagu_coordinator.store.catalog_state import Kind, Trouble
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.firings import Firing
from dagu_coordinator.store.slot_records import Action, Decision, Hold, Reason, Skip
from dagu_coordinator.store.transaction import Tx

_FAULTS = (Reason.INVALID_RUN, Reason.CALENDAR_ERROR)
_OF_EVERY_FILE = (Kind.BASE_CONFIG, Kind.DAG_FOLDER, Kind.DUPLICATE_NAME, Kind.TRIGGER_CIRCLE)


def of_decisions(tx: Tx, dag: str, decisions: Sequence[Decision], resumed_at: int) -> None:
    """Slots that passed while the DAG was suspended or broken are no news."""
    for skip in (each for each in decisions if isinstance(each, Skip)):
        if skip.reason in _FAULTS or (skip.reason is Reason.MISSED and skip.last_at > resumed_at):
            which = f"{skip.slots:,} slots from" if skip.slots > 1 else "its slot of"
            message = f"{dag} missed {which} {rfc3339(skip.slot.at)}: {skip.detail or skip.reason.meaning}"
            events.add(tx, Event(EventType.SLOT_MISSED, message, dag))


def of_backlog(tx: Tx, dag: Dag, rules: Mapping[str, Rule], actions: Sequence[Action]) -> None:
    """A slot that waits for its turn can be late before it has a run."""
    held = (each.slot for each in actions if isinstance(each, Hold) and dag.expect)
    deadlines.add(
        tx,
        (
            (
                dag.name,
                rules[slot.entry].run_id(slot),
                rules[slot.entry].moved(slot.at),
                inputs.within_of(dag),
            )
            for slot in held
        ),
    )


def of_refused_firings(tx: Tx, dag: str, refused: Sequence[Firing]) -> None:
    for each in refused:
        events.add(tx, Event(EventType.SLOT_MISSED, f"{dag} got no run for {each.cause}: {each.detail}", dag))


def of_broken_file(tx: Tx, dag: str, error: str) -> None:
    if not any(each.kind is Kind.BASE_CONFIG for each in catalog_state.troubles(tx)):
        events.add(tx, Event(EventType.DAG_BROKEN, f"{dag} cannot be loaded, and is not run: {error}", dag))


def of_troubles(tx: Tx, now: Sequence[Trouble]) -> None:
    before = catalog_state.troubles(tx)
    new = (each for each in now if each.kind in _OF_EVERY_FILE and each not in before)
    events.add(tx, *(Event(EventType.DAG_BROKEN, each.message) for each in new))
