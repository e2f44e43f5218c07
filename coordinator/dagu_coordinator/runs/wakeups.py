"""Ending what waits for a time: a run's durable wait, a question's timeout, and a pause."""

import asyncio
from functools import partial

from dagu_common.clock import SECOND, format_duration
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.event_types import EventType
from dagu_coordinator.store import events, lease, maintenance, questions, schedules, waits
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

_LONGEST_SLEEP = 10.0
_BATCH = 200


async def once(store: Store, term: int) -> float:
    if (wait := await asyncio.to_thread(store.read, _until_due)) <= 0:
        await store.submit(partial(wake_due, term=term))
    return min(wait, _LONGEST_SLEEP)


def wake_due(tx: Tx, term: int) -> None:
    pause = lease.check(tx, term).maintenance.pause
    if pause and pause.until and pause.until <= tx.now:
        unpause(tx)
        events.add(tx, Event(EventType.SYSTEM_UNPAUSED, "the pause has run out"))
    for asked in questions.overdue(tx, _BATCH):
        reason = f"nobody answered within {format_duration(asked.question.timeout_ms)}"
        questions.answer(tx, asked, pb.Answer(kind=pb.Answer.TIMED_OUT, reason=reason))
        waits.reconsider(tx, asked.run)
    waits.resume(tx, waits.due(tx, _BATCH))


def unpause(tx: Tx) -> None:
    """The slots that have passed are then treated as after an outage."""
    maintenance.save(tx, lease.read(tx).maintenance._replace(pause=None, unpaused_at=tx.now))
    schedules.wake_all(tx, 0)


def _until_due(tx: Tx) -> float:
    held, *times = tx.together([lease.read, waits.next_due, questions.next_due])
    times.append(held.maintenance.pause and held.maintenance.pause.until)
    return min(((at - tx.now) / SECOND for at in times if at is not None), default=_LONGEST_SLEEP)
