"""Noticing runs that are late and DAGs that are overdue.

A deadline is judged by the times that were stored, and not by the state now. So it is told of once, even if
no scheduler was running when it passed.
"""

import asyncio
from functools import partial
from itertools import pairwise

from dagu_common.clock import SECOND, format_duration, rfc3339
from dagu_common.protocol.event_types import EventType
from dagu_coordinator.store import deadlines, events, lease, outlooks, records
from dagu_coordinator.store.deadlines import START, Deadline
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.records import Attempt, Cause
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

_LONGEST_SLEEP, _BREATHER = 5.0, 0.05
_BATCH = 200


async def once(store: Store, term: int) -> float:
    await asyncio.sleep(_BREATHER)  # Each new run wakes this.
    if (wait := await asyncio.to_thread(store.read, _until_due)) <= 0:
        await store.submit(partial(judge_due, term=term))
    return min(wait, _LONGEST_SLEEP)


def judge_due(tx: Tx, term: int) -> None:
    lease.check(tx, term)
    for dag, every, since in outlooks.take_overdue(tx, _BATCH):
        message = (
            f"{dag} is expected to succeed every {format_duration(every)}, and has not since {rfc3339(since)}"
        )
        events.add(tx, Event(EventType.DAG_OVERDUE, message, dag))
    due = deadlines.due(tx, _BATCH)
    for deadline, attempts in zip(
        due, tx.together(partial(_attempts, deadline=each) for each in due), strict=True
    ):
        _judge(tx, deadline, attempts)


def is_met(deadline: Deadline, attempts: list[Attempt]) -> bool:
    """A run that was stopped in time is not late, and what a person retries afterwards does not count."""
    own = [each for each in attempts if each.cause is not Cause.HANDLERS]
    last = next(
        (before for before, each in pairwise(own) if each.cause in (Cause.MANUAL, Cause.MARKED)), own[-1]
    )
    ended_at = None if last.active else last.finished_at
    at = (own[0].started_at or ended_at) if deadline.kind == START else ended_at
    return at is not None and at <= deadline.since + deadline.span


def _judge(tx: Tx, deadline: Deadline, attempts: list[Attempt]) -> None:
    since = f"{format_duration(deadline.span)} of {rfc3339(deadline.since)}"
    message = f"{deadline.dag} did not {deadline.kind} within {since}"
    if not attempts and not deadline.told and deadlines.is_in_backlog(tx, deadline):
        message += ": its slot is in the backlog"
        events.add(tx, Event(EventType.RUN_LATE, message, deadline.dag, deadline.run_id))
        deadlines.keep_as_told(tx, deadline)
        return
    deadlines.remove(tx, deadline)
    if attempts and not is_met(deadline, attempts):
        deadlines.mark_late(tx, attempts[0].run, deadline.kind)
        if not deadline.told:
            events.add(tx, Event.of_run(EventType.RUN_LATE, attempts[-1], message))


def _attempts(tx: Tx, deadline: Deadline) -> list[Attempt]:
    run = records.latest(tx, deadline.dag, deadline.run_id)
    return [] if run is None else [run] if run.number == 1 else records.of_run(tx, run.run)


def _until_due(tx: Tx) -> float:
    times = filter(None, (deadlines.next_due(tx), outlooks.next_overdue(tx)))
    return min(((at - tx.now) / SECOND for at in times), default=_LONGEST_SLEEP)
