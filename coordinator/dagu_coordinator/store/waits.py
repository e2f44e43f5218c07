"""Attempts that wait without a worker: when each can go on, and continuing it.

Only a root is continued from here. A child that is due makes the runs above it due, and goes on when its
parent calls it again.
"""

import json
from collections.abc import Iterator, Sequence

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import is_asking
from dagu_common.text import shorten
from dagu_coordinator.store import questions, records, runs, statuses
from dagu_coordinator.store.records import Attempt, Cause, Priority
from dagu_coordinator.store.runs import Placement
from dagu_coordinator.store.transaction import Topic, Tx

_ROOT_WAKES = f"wake_at IS NOT NULL AND priority <> {Priority.CHILD.value}"


def reconsider(tx: Tx, run: int) -> bool:
    """After something that the run may wait for has changed. Returns whether its root was continued."""
    if not (attempt := records.latest_of(tx, run)) or attempt.state is not State.WAITING:
        return False  # It finds out for itself, or when it comes to wait.
    wake_at = min((max(each, tx.now) for each in _moments(tx, attempt)), default=None)
    if not attempt.root and wake_at is not None and wake_at <= tx.now:
        resume(tx, [attempt])
        return True
    tx.defer("UPDATE attempts SET wake_at = ? WHERE id = ?", wake_at, attempt.id)
    tx.notify(Topic.RETRY)
    return bool(attempt.root and attempt.parent and reconsider(tx, attempt.parent))


def resume(tx: Tx, attempts: Sequence[Attempt], placement: Placement | None = None) -> None:
    """For attempts that were just read as waiting."""
    for each in attempts:
        tx.defer("UPDATE attempts SET finished_at = ?, wake_at = NULL WHERE id = ?", tx.now, each.id)
    runs.add_attempts(
        tx,
        [
            runs.Further(
                each, Cause.CONTINUED, placement or Placement(Priority(each.priority)), True, each.only_step
            )
            for each in attempts
        ],
    )


def waiting(tx: Tx, dag: str, limit: int) -> list[Attempt]:
    """Oldest first, of one DAG or of all."""
    where = "a.state = 'waiting' AND a.latest = 1 AND ? IN ('', a.dag) ORDER BY a.run LIMIT ?"
    return records.select(tx, where, shorten(dag, 512), limit)


def count(tx: Tx) -> int:
    return int(tx.value("SELECT count(*) FROM attempts WHERE state = 'waiting' AND latest = 1"))


def is_due(tx: Tx, attempt: Attempt) -> bool:
    return attempt.state is State.WAITING and attempt.wake_at is not None and attempt.wake_at <= tx.now


def due(tx: Tx, limit: int) -> list[Attempt]:
    return records.select(tx, f"{_ROOT_WAKES} AND wake_at <= ? ORDER BY wake_at LIMIT ?", tx.now, limit)


def next_due(tx: Tx) -> int | None:
    wake_at: int | None = tx.value(f"SELECT min(wake_at) FROM attempts WHERE {_ROOT_WAKES}")
    return wake_at


def latest_child(tx: Tx, run: int, step: str, item: str | None) -> Attempt | None:
    """The one that a step made last, for this item of its `parallel`."""
    sql = "SELECT id, variables FROM runs WHERE parent = ? AND parent_step = ? ORDER BY id DESC"
    found = (key for key, variables in tx.rows(sql, run, step) if json.loads(variables).get("ITEM") == item)
    return records.latest_of(tx, key) if (key := next(found, None)) else None


def push_backs(tx: Tx, run: int) -> list[pb.Answer]:
    """Oldest first, since the run last began from nothing."""
    answers = filter(None, (each.answer for each in questions.of_run(tx, run)))
    if not (pushed := [each for each in answers if each.kind == pb.Answer.PUSHED_BACK]):
        return []
    began = tx.value("SELECT max(number) FROM attempts WHERE run = ? AND resumes IS NULL", run)
    return sorted((each for each in pushed if each.asked_in >= began), key=lambda each: each.at)


def _is_called(child: Attempt, parent: Attempt) -> bool:
    """A child left due all through its parent's attempt is no longer called, and must not wake it again."""
    return child.wake_at is None or child.wake_at >= (parent.started_at or 0)


def _moments(tx: Tx, attempt: Attempt) -> Iterator[int]:
    """When each of its waiting steps can go on, where that is known."""
    waiting = [each for each in statuses.read(tx, attempt.id).steps if each.state == pb.WAITING]
    asked = {each.key: each for each in questions.of_run(tx, attempt.run)}
    children = records.awaited_children(tx, attempt.run) if attempt.has_children else []
    is_any_open = any(not each.answer for each in asked.values())
    for step in waiting:
        if is_asking(step):
            own = asked.get((step.name, step.attempt))
            # As in Dagu, a completed task waits for the run's other questions.
            if not own or (own.answer and not (own.answer.kind == pb.Answer.COMPLETED and is_any_open)):
                yield tx.now
        elif step.wait.kind == pb.Wait.CHILD:
            called = [
                each for each in children if each.parent_step == step.name and _is_called(each, attempt)
            ]
            moments = [each.wake_at if each.state is State.WAITING else tx.now for each in called]
            yield from filter(None, moments or [tx.now])
        else:
            yield step.wait.until
