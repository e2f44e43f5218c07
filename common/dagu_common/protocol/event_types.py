"""The kinds of event, as routes, DAG files and the API name them."""

from collections.abc import Iterable
from enum import StrEnum
from fnmatch import fnmatchcase

from dagu_common.text import did_you_mean, shorten


class EventType(StrEnum):
    RUN_FAILED = "run.failed"
    RUN_RECOVERED = "run.recovered"
    RUN_LATE = "run.late"
    RUN_WAITING = "run.waiting"
    DAG_OVERDUE = "dag.overdue"
    DAG_BROKEN = "dag.broken"
    SLOT_MISSED = "slot.missed"
    BREAKER_OPENED = "breaker.opened"
    WORKER_LOST = "worker.lost"

    RUN_SUCCEEDED = "run.succeeded"
    RUN_ABORTED = "run.aborted"
    SCHEDULER_CHANGED = "scheduler.changed"

    # What a person did.
    RUN_STARTED = "run.started"
    RUN_ENQUEUED = "run.enqueued"
    RUN_RETRIED = "run.retried"
    RUN_STOPPED = "run.stopped"
    RUN_MARKED = "run.marked"
    RUN_ANSWERED = "run.answered"
    DAG_SUSPENDED = "dag.suspended"
    DAG_RESUMED = "dag.resumed"
    DAG_BACKFILLED = "dag.backfilled"
    DAG_EDITED = "dag.edited"
    BREAKER_RESET = "breaker.reset"
    HISTORY_REMOVED = "history.removed"
    STATE_CHANGED = "state.changed"
    WEBHOOK_CHANGED = "webhook.changed"
    CHANNEL_SKIPPED = "channel.skipped"
    SYSTEM_PAUSED = "system.paused"
    SYSTEM_UNPAUSED = "system.unpaused"
    WORKER_CORDONED = "worker.cordoned"
    WORKER_UNCORDONED = "worker.uncordoned"


NEEDS_A_PERSON = frozenset(list(EventType)[: list(EventType).index(EventType.RUN_SUCCEEDED)])


def event_types(patterns: Iterable[str]) -> frozenset[EventType]:
    """Each is a type, or has a `*` as in `run.*`. Raises ValueError."""
    types: set[EventType] = set()
    for pattern in patterns:
        if not (matching := {each for each in EventType if fnmatchcase(each, pattern[:100])}):
            hint = did_you_mean(pattern, list(map(str, EventType)))
            raise ValueError(f'there is no event "{shorten(pattern, 60)}"{hint}')
        types |= matching
    return frozenset(types)
