"""Every change of an attempt's state, and what follows from it.

What always holds:
- State moves only along TRANSITIONS, by an update that names the state it leaves.
- A finished attempt never changes its outcome. A retry is a new attempt, and so is the rest of a
  run that was waiting.
- An attempt goes back to the queue only if it provably never started.
- What a finish causes (a retry, alerts, the breaker, the backlog) commits with it.
"""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

from google.protobuf.message import DecodeError

from dagu_common.backoff import Backoff
from dagu_common.clock import SECOND
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_common.protocol.states import State
from dagu_common.protocol.status import is_asking, mark_failed
from dagu_coordinator.store import (
    breakers,
    claims,
    events,
    lease,
    outlooks,
    questions,
    queues,
    records,
    runs,
    schedules,
    statuses,
    turns,
    waits,
    workers,
)
from dagu_coordinator.store.records import Attempt, Cause, Priority
from dagu_coordinator.store.transaction import Topic, Tx, marks
from dagu_coordinator.store.workers import Worker

TRANSITIONS = {
    State.QUEUED: {State.RUNNING, State.ABORTED, State.FAILED},
    State.RUNNING: {State.QUEUED, *(each for each in State if each.at_rest)} - {State.SKIPPED},
    State.WAITING: {State.ABORTED},
}


class Ending(NamedTuple):
    attempt: Attempt
    state: State
    error: str
    status: bytes | None = None  # None leaves the stored one.


def _moving(attempt: Attempt, state: State, columns: Iterable[str]) -> str:
    """The statement, up to the test of the id."""
    if state not in TRANSITIONS.get(attempt.state, ()):
        raise ValueError(f"an attempt cannot go from {attempt.state} to {state}")
    assignments = "".join(f", {name} = ?" for name in columns)
    return (
        f"UPDATE attempts SET state = '{state}'{assignments} WHERE {records.in_state(attempt.state)} AND id"
    )


def assign(tx: Tx, attempts: Sequence[Attempt], worker: Worker, *, alerts_held: bool) -> None:
    """For attempts that were just read as queued, and no more than an IN list takes."""
    columns = {"started_at": tx.now, "instance": worker.instance, "worker_id": worker.worker_id}
    columns["alerts_held"] = alerts_held
    sql = f"{_moving(attempts[0], State.RUNNING, columns)} IN ({marks(attempts)})"
    tx.defer(sql, *columns.values(), *(each.id for each in attempts))
    tx.notify(Topic.PROGRESS)


def finish(tx: Tx, attempt: Attempt, state: State, error: str, status: bytes | None = None) -> None:
    """It does nothing if the attempt has moved since it was read."""
    if tx.value("SELECT state FROM attempts WHERE id = ?", attempt.id) == attempt.state:
        finish_all(tx, [Ending(attempt, state, error, status)], schedules.with_backlog(tx, [attempt.id]))


def finish_all(tx: Tx, endings: Sequence[Ending], with_backlog: set[str]) -> None:
    """For attempts that were just read. With a status go its sequence, note and `alerts_held`."""
    if not endings:
        return
    waiting = [each for each in endings if each.state is State.WAITING]
    over = [each for each in endings if each.state is not State.WAITING]
    final = [attempt for each in over if (attempt := _end(tx, each)).retry_at is None]
    for each in waiting:
        _suspend(tx, each)
    tx.notify(Topic.QUEUE | Topic.FINISHED | Topic.PROGRESS)
    for dag in with_backlog.intersection(each.attempt.dag for each in endings):
        schedules.wake(tx, dag)
    scheduled = {attempt.dag for attempt in final if attempt.entry is not None}
    parents = [each.attempt.run for each in over if each.attempt.has_children]
    answers = tx.together(
        [
            *(partial(records.awaited_children, run=run) for run in parents),
            *(partial(breakers.load, dag=dag) for dag in scheduled),  # So that `conclude` has them at hand.
        ]
    )
    for child in chain.from_iterable(answers[: len(parents)]):
        if not child.stops:
            stop(tx, child, "its parent run ended")
    if any(_may_free_units(each.attempt) for each in endings):
        claims.release_ended(tx)
    conclude(tx, final)
    for each in waiting:
        waits.reconsider(tx, each.attempt.run)


def _may_free_units(attempt: Attempt) -> bool:
    """Its own, or a lock that its parent left to it."""
    return attempt.uses(Feature.LIMITS) or bool(attempt.root and attempt.stops_on_disconnect)


def _suspend(tx: Tx, ending: Ending) -> None:
    attempt, steps = ending.attempt, pb.DAGRunStatus.FromString(ending.status or b"").steps
    columns: dict[str, object] = {"status": ending.status, "sequence": attempt.sequence}
    columns |= {"alerts_held": attempt.alerts_held, "has_artifacts": attempt.has_artifacts}
    tx.defer(f"{_moving(attempt, State.WAITING, columns)} = ?", *columns.values(), attempt.id)
    questions.withdraw(tx, attempt.run, keep={(each.name, each.attempt) for each in steps if is_asking(each)})


def _end(tx: Tx, ending: Ending) -> Attempt:
    attempt, state, error, status = ending
    delay = retry_delay(attempt, lease.policy(tx).retry_window) if state is State.FAILED else None
    retry_at = None if delay is None else tx.now + delay
    columns: dict[str, object] = {"finished_at": tx.now, "error": error, "retry_at": retry_at}
    if attempt.wake_at is not None:
        columns["wake_at"] = None
    if status is not None:
        columns |= {"status": status, "sequence": attempt.sequence}
        columns |= {"alerts_held": attempt.alerts_held, "note": attempt.note}
    if attempt.has_artifacts:
        columns["has_artifacts"] = 1
    tx.defer(f"{_moving(attempt, state, columns)} = ?", *columns.values(), attempt.id)
    if retry_at is not None:
        tx.notify(Topic.RETRY)
    return attempt._replace(state=state, error=error, retry_at=retry_at)


def retry_delay(attempt: Attempt, window: int) -> int | None:
    """How long after failing this attempt is followed by another, if it is."""
    if not attempt.retry or not window or attempt.root or attempt.stops or attempt.cause is Cause.HANDLERS:
        return None
    try:
        limit, *waits = json.loads(attempt.retry)
        return (
            round(Backoff(*waits).delay(attempt.retries_used) * SECOND)
            if attempt.retries_used < limit
            else None
        )
    except (ValueError, TypeError):  # A damaged row must still be able to end.
        return None


def conclude(tx: Tx, attempts: Sequence[Attempt]) -> None:
    """These runs have their final outcomes: no automatic retry will follow."""
    alerting, concluded = [], [each for each in attempts if each.cause is not Cause.HANDLERS]
    outlooks.conclude(tx, [each for each in concluded if not each.root])  # A parent answers for its children.
    for attempt in concluded:
        if attempt.state is State.FAILED and attempt.alerts and attempt.alerts_held and not attempt.stops:
            alerting.append(runs.Further(attempt, Cause.HANDLERS))
        if attempt.entry is not None and attempt.priority != Priority.BACKFILL:
            if attempt.completed:
                schedules.note_success(tx, attempt.dag, attempt.entry, attempt.run_id)
            if attempt.completed or attempt.state is State.FAILED:
                manual = attempt.cause in (Cause.MANUAL, Cause.MARKED)
                breakers.count(tx, attempt.dag, attempt.run_id, attempt.completed, manual)
        if attempt.uses(Feature.WAITS):
            questions.withdraw(tx, attempt.run)
    runs.add_attempts(tx, alerting)
    turns.settle(tx, ((each.dag, each.concurrency_key) for each in concluded))


def stop(tx: Tx, attempt: Attempt, reason: str) -> None:
    """Abort a queued or waiting attempt, ask a running one's worker to stop it, or call off a retry."""
    if attempt.state is State.WAITING or (attempt.state is State.QUEUED and attempt.cause is Cause.CONTINUED):
        _abort_halfway(tx, attempt, reason)
    elif attempt.state is State.QUEUED:
        finish(tx, attempt, State.ABORTED, reason)
    elif attempt.state is State.RUNNING:
        tx.defer("UPDATE attempts SET stops = stops + 1, stop_reason = ? WHERE id = ?", reason, attempt.id)
        tx.notify(Topic.STOP)
    elif attempt.retry_at is not None:
        give_up_retry(tx, attempt._replace(stops=1))


def _abort_halfway(tx: Tx, attempt: Attempt, reason: str) -> None:
    """It has run steps and has no worker, so another attempt runs its handlers."""
    if not (current := records.by_id(tx, attempt.id)) or not current.active:
        return
    waited = attempt if attempt.sequence else records.by_id(tx, attempt.resumes or 0) or attempt
    status = statuses.read(tx, waited.id)
    status.state, status.error, status.finished_at = pb.ABORTED, reason, tx.now
    ended = current._replace(has_artifacts=bool(status.artifacts))
    finish(tx, ended, State.ABORTED, reason, status.SerializeToString())
    if waited.alerts_held:
        above = [
            attempt,
            *(each for each, _ in records.ancestors(tx, attempt)),
        ]  # A child runs where they do.
        selector = next(filter(None, (runs.selector_of(tx, each.run) for each in above)), None)
        runs.add_attempt(tx, attempt, Cause.HANDLERS, runs.Placement(selector=selector))
    if attempt.root and attempt.parent:
        waits.reconsider(tx, attempt.parent)


def give_up_retry(tx: Tx, attempt: Attempt) -> None:
    tx.defer("UPDATE attempts SET retry_at = NULL WHERE id = ?", attempt.id)
    conclude(tx, [attempt])


def requeue(tx: Tx, attempt: Attempt) -> None:
    """Take back an assignment that its worker says it does not have."""
    if attempt.sequence:
        abandon(tx, attempt, f"worker {attempt.worker_id} lost track of the run")
    elif attempt.stops:
        reason = tx.value("SELECT stop_reason FROM attempts WHERE id = ?", attempt.id)
        if attempt.cause is Cause.CONTINUED:
            _abort_halfway(tx, attempt, reason)
        else:
            finish(tx, attempt, State.ABORTED, reason)
    else:
        columns = {"started_at": None, "instance": None, "worker_id": "", "alerts_held": 0}
        tx.defer(f"{_moving(attempt, State.QUEUED, columns)} = ?", *columns.values(), attempt.id)
        queues.join(tx, [attempt.run])


def abandon(tx: Tx, attempt: Attempt, error: str) -> None:
    """Fail an attempt whose fate is unknown. Its own worker has run no handlers that we know of."""
    status = pb.DAGRunStatus()
    with suppress(DecodeError):
        status = statuses.read(tx, attempt.id if attempt.sequence or not attempt.resumes else attempt.resumes)
    mark_failed(status, error, tx.now)
    given_up = attempt._replace(alerts_held=1, note="its steps were cut off, or may have gone on unseen")
    given_up = given_up._replace(has_artifacts=bool(status.artifacts))
    finish(tx, given_up, State.FAILED, error, status.SerializeToString())
    statuses.drop_changes(tx, attempt.id)


def running_on(tx: Tx, instance: str) -> list[Attempt]:
    return sorted(records.select(tx, "a.state = 'running' AND a.instance = ?", instance))


def abandon_worker(tx: Tx, instance: str, error: str) -> list[Attempt]:
    """Forget a worker, and fail what it was running or was about to."""
    workers.remove(tx, instance)
    attempts = running_on(tx, instance)
    _abandon_all(tx, instance, attempts, error)
    return attempts


def replace_worker(tx: Tx, instance: str, error: str) -> None:
    """As `abandon_worker`, but its lease is not over: what must not run beside its retry waits for that."""
    attempts = running_on(tx, instance)
    bound = {each.attempt for each in claims.locking(tx)} | {
        each.id for each in attempts if each.stops_on_disconnect
    }
    if any(attempt.id in bound for attempt in attempts):
        workers.mark_replaced(tx, instance)
        attempts = [each for each in attempts if each.id not in bound]
    else:
        workers.remove(tx, instance)
        if attempts:  # Its silence will never be noticed now.
            events.add(tx, events.Event.of_lost_worker(attempts[0].worker_id, error, len(attempts)))
    _abandon_all(tx, instance, attempts, error)


def _abandon_all(tx: Tx, instance: str, attempts: list[Attempt], error: str) -> None:
    for attempt in reversed(attempts):  # Children first, so that they fail and are not merely stopped.
        abandon(tx, attempt, error)
    for attempt in queues.pinned_to(tx, instance):
        finish(tx, attempt, State.FAILED, error)
