"""Every change of an attempt's state, and what follows from it.

What always holds:
- State moves only along TRANSITIONS, by an update that names the state it leaves.
- A finished attempt never changes its outcome. A retry is a new attempt.
- An attempt goes back to the queue only if it provably never started.
- What a finish causes (a retry, alerts, the breaker, the backlog) commits with it.
"""

import json
from collections.abc import Iterable

from dagu_common.backoff import Backoff
from dagu_common.clock import SECOND
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import mark_failed
from dagu_common.text import shorten
from dagu_coordinator.store import breakers, lease, records, runs, schedules
from dagu_coordinator.store.driver import Topic, Tx
from dagu_coordinator.store.records import PINNED, Attempt, Cause, Priority

TRANSITIONS = {
    State.QUEUED: {State.RUNNING, State.ABORTED, State.FAILED},
    State.RUNNING: {State.QUEUED, State.SUCCEEDED, State.PARTIALLY_SUCCEEDED, State.FAILED, State.ABORTED},
}


def move(tx: Tx, attempt: Attempt, state: State, **columns: object) -> bool:
    if state not in TRANSITIONS.get(attempt.state, ()):
        raise ValueError(f"an attempt cannot go from {attempt.state} to {state}")
    assignments = "".join(f", {name} = ?" for name in columns)
    sql = f"UPDATE attempts SET state = '{state}'{assignments} WHERE id = ? AND state = '{attempt.state}'"
    return bool(tx.run(sql, *columns.values(), attempt.id))


def apply_reports(tx: Tx, instance: str, reports: Iterable[pb.StatusReport]) -> list[int]:
    """Store a worker's statuses. Returns the attempts that are no longer its to report on."""
    newest = {report.attempt_id: report for report in reports}
    found = records.by_ids(tx, list(newest))
    return [id for id, report in newest.items() if not _apply_report(tx, instance, found.get(id), report)]


def _apply_report(tx: Tx, instance: str, attempt: Attempt | None, report: pb.StatusReport) -> bool:
    if attempt is None or attempt.instance != instance:
        return False
    state, status = State.of(report.status.state), report.status
    is_final = state.finished and state in TRANSITIONS[State.RUNNING]
    if attempt.state is not State.RUNNING:
        if attempt.note and is_final:  # Only an attempt that was given up has a note.
            note = f"its worker came back and reported: {state}{': ' if status.error else ''}{status.error}"
            tx.run("UPDATE attempts SET note = ? WHERE id = ?", shorten(note, 1000), attempt.id)
        return not attempt.note
    sequence = min(report.sequence, 2**62)
    if sequence > attempt.sequence:
        if is_final:
            error = shorten(status.error, 2000)
            finish(tx, attempt, state, error, status=status.SerializeToString(), sequence=sequence)
        else:
            sql = "UPDATE attempts SET status = ?, sequence = ? WHERE id = ?"
            tx.run(sql, status.SerializeToString(), sequence, attempt.id)
            tx.notify(Topic.PROGRESS)
    return True


def finish(tx: Tx, attempt: Attempt, state: State, error: str, **columns: object) -> None:
    delay = retry_delay(attempt, lease.policy(tx).retry_window) if state is State.FAILED else None
    retry_at = None if delay is None else tx.now + delay
    if not move(tx, attempt, state, finished_at=tx.now, error=error, retry_at=retry_at, **columns):
        return
    tx.notify(Topic.QUEUE | Topic.FINISHED | Topic.PROGRESS)
    if attempt.has_children:
        sql = "r.parent = ? AND r.root IS NOT NULL AND a.finished_at IS NULL AND a.latest = 1"
        for child in records.select(tx, sql, attempt.run, by_run=True):
            if not child.stops:
                stop(tx, child, "its parent run ended")
    schedules.wake_backlog(tx, attempt.dag)
    if retry_at is None:
        conclude(tx, attempt._replace(state=state, error=error))
    else:
        tx.notify(Topic.RETRY)


def retry_delay(attempt: Attempt, window: int) -> int | None:
    """How long after failing this attempt is followed by another, if it is."""
    if not attempt.retry or not window or attempt.root or attempt.stops or attempt.cause is Cause.HANDLERS:
        return None
    limit, *waits = json.loads(attempt.retry)
    if attempt.retries_used >= limit:
        return None
    return round(Backoff(*waits).delay(attempt.retries_used) * SECOND)


def conclude(tx: Tx, attempt: Attempt) -> None:
    """A run has its final outcome: no automatic retry will follow."""
    if attempt.cause is Cause.HANDLERS:
        return
    if attempt.state is State.FAILED and attempt.alerts and attempt.alerts_held and not attempt.stops:
        runs.add_attempt(tx, attempt, Cause.HANDLERS)
    if attempt.entry is not None and attempt.priority != Priority.BACKFILL:
        if attempt.completed:
            schedules.note_success(tx, attempt.dag, attempt.entry, attempt.run_id)
        if attempt.completed or attempt.state is State.FAILED:
            manual = attempt.cause is Cause.MANUAL
            breakers.count(tx, attempt.dag, attempt.run_id, attempt.completed, manual)


def stop(tx: Tx, attempt: Attempt, reason: str) -> None:
    """Abort a queued attempt, ask a running one's worker to stop it, or call off a retry."""
    if attempt.state is State.QUEUED:
        finish(tx, attempt, State.ABORTED, reason)
    elif attempt.state is State.RUNNING:
        tx.run("UPDATE attempts SET stops = stops + 1, stop_reason = ? WHERE id = ?", reason, attempt.id)
        tx.notify(Topic.STOP)
    elif attempt.retry_at is not None:
        give_up_retry(tx, attempt._replace(stops=1))


def give_up_retry(tx: Tx, attempt: Attempt) -> None:
    tx.run("UPDATE attempts SET retry_at = NULL WHERE id = ?", attempt.id)
    conclude(tx, attempt)


def requeue(tx: Tx, attempt: Attempt) -> None:
    """Take back an assignment that its worker says it does not have."""
    if attempt.sequence:
        abandon(tx, attempt, f"worker {attempt.worker_id} lost track of the run")
    elif attempt.stops:
        reason = tx.value("SELECT stop_reason FROM attempts WHERE id = ?", attempt.id)
        finish(tx, attempt, State.ABORTED, reason)
    elif move(tx, attempt, State.QUEUED, started_at=None, instance=None, worker_id="", alerts_held=0):
        tx.notify(Topic.QUEUE)


def abandon(tx: Tx, attempt: Attempt, error: str) -> None:
    """Fail an attempt whose fate is unknown. Its own worker has run no handlers that we know of."""
    status = runs.status_of(tx, attempt.id if attempt.sequence or not attempt.resumes else attempt.resumes)
    mark_failed(status, error, tx.now)
    columns = {
        "status": status.SerializeToString(),
        "alerts_held": 1,
        "note": "its steps were cut off, or may have gone on unseen",
    }
    finish(tx, attempt._replace(alerts_held=1), State.FAILED, error, **columns)


def running_on(tx: Tx, instance: str) -> list[Attempt]:
    return sorted(records.select(tx, "a.state = 'running' AND a.instance = ?", instance))


def abandon_worker(tx: Tx, instance: str, error: str) -> list[Attempt]:
    """Forget a worker, and fail what it was running or was about to."""
    tx.run("DELETE FROM workers WHERE instance = ?", instance)
    attempts = running_on(tx, instance)
    for attempt in reversed(attempts):  # Children first, so that they fail and are not merely stopped.
        abandon(tx, attempt, error)
    for attempt in records.select(tx, "a.state = 'queued' AND a.selector = ?", PINNED + instance):
        finish(tx, attempt, State.FAILED, error)
    return attempts
