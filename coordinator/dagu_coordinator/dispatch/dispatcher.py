"""Giving queued attempts to workers, first come first served among those that can start."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_coordinator.dispatch.admission import Admission, NoWorker, QueueFull
from dagu_coordinator.store import definitions, lifecycle, queues, records, runs, workers
from dagu_coordinator.store.driver import Topic, Tx
from dagu_coordinator.store.queues import Ticket
from dagu_coordinator.store.records import PINNED, Attempt, Cause, Priority, labels_of
from dagu_coordinator.store.workers import Worker

MAX_CLAIMS = 256  # In one transaction.


class Claim(NamedTuple):
    worker: Worker
    task: pb.Task


def claim(tx: Tx, connected: Sequence[Worker]) -> list[Claim]:
    """Assign what can start to the workers that this process holds sessions with."""
    if not connected:
        return []
    lowest = queues.lowest_priority(tx)
    if lowest is None:
        return []
    admission = Admission(tx, connected)
    placed: dict[int, Worker] = {}
    for priority in range(lowest, len(Priority)):
        for ticket, worker in _admit(tx, admission, Priority(priority), MAX_CLAIMS - len(placed)):
            placed[ticket.id] = worker
    if not placed:
        return []
    tx.notify(Topic.PROGRESS)
    attempts = records.by_ids(tx, list(placed))
    frozen: dict[str, pb.Definition] = {}
    claims = []
    for attempt_id, worker in placed.items():
        attempt = attempts[attempt_id]
        try:
            claims.append(Claim(worker, _assign(tx, attempt, worker, admission.policy.retry_window, frozen)))
        except Exception as error:
            if tx.is_broken_by(error):
                raise
            reason = f"its stored inputs cannot be read: {error}"
            lifecycle.finish(tx, attempt._replace(retry=""), State.FAILED, reason)
    return claims


def _admit(tx: Tx, admission: Admission, priority: Priority, room: int) -> Iterator[tuple[Ticket, Worker]]:
    """Walk the queue. Once a queue or a selector is found blocked, the database passes over it."""
    after = 0
    vouched: set[str | None] = set()
    full: dict[str, int] = {}
    unserved: set[str] = set()
    while room and (priority is Priority.CHILD or admission.has_free_slot):
        tickets = queues.page(tx, priority, after, full, list(unserved))
        for ticket in tickets:
            after = ticket.id
            place = _place(tx, admission, ticket, vouched)
            if isinstance(place, QueueFull):
                full[ticket.queue] = ticket.queue_limit
            elif isinstance(place, NoWorker):
                unserved.add(ticket.selector)
                if priority is not Priority.CHILD and not admission.has_free_slot:
                    return
            else:
                admission.admit(ticket, place)
                yield ticket, place
                room -= 1
                if not room:
                    return
        if len(tickets) < queues.PAGE:
            return


def _place(
    tx: Tx, admission: Admission, ticket: Ticket, vouched: set[str | None]
) -> Worker | QueueFull | NoWorker:
    """A session that the store no longer names was replaced or given up, and must get nothing."""
    while True:
        place = admission.place(ticket)
        if not isinstance(place, Worker):
            return place
        if place.session in vouched or workers.holds_session(tx, place):
            vouched.add(place.session)
            return place
        admission.workers.remove(place)


def _assign(
    tx: Tx, attempt: Attempt, worker: Worker, retry_window: int, frozen: dict[str, pb.Definition]
) -> pb.Task:
    if attempt.definition not in frozen:
        frozen[attempt.definition] = definitions.load(tx, attempt.definition)
    # Someone is watching a pinned run in the foreground, and should see its handlers now.
    pinned = attempt.selector.startswith(PINNED)
    will_retry = lifecycle.retry_delay(attempt, retry_window) is not None and not pinned
    task = pb.Task(
        attempt_id=attempt.id,
        run_id=attempt.run_id,
        attempt=attempt.number,
        definition=frozen[attempt.definition],
        params=attempt.param_values,
        variables=json.loads(attempt.variables),
        trigger=attempt.trigger_type,
        scheduled_at=attempt.scheduled_at,
        previous_status=runs.status_of(tx, attempt.resumes) if attempt.resumes else None,
        only_step=attempt.only_step,
        will_retry=will_retry,
        handlers_only=attempt.cause is Cause.HANDLERS,
    )
    if attempt.root and (root := records.latest_of(tx, attempt.root)):
        task.root_dag, task.root_run_id = root.dag, root.run_id
    if attempt.root and pinned and not labels_of(runs.selector_of(tx, attempt.run)):
        task.parent_attempt_id = int(attempt.invocation.partition(".")[0])
        task.parent_step = attempt.parent_step
    assignment = {"instance": worker.instance, "worker_id": worker.worker_id, "alerts_held": will_retry}
    lifecycle.move(tx, attempt, State.RUNNING, started_at=tx.now, **assignment)
    return task
