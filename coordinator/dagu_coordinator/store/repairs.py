"""Giving a finished run other inputs or another result. Its earlier attempts keep what they had."""

import json

from dagu_common.errors import ConflictError, UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_coordinator.store import definitions, lifecycle, records, turns
from dagu_coordinator.store.blobs import copies, owners
from dagu_coordinator.store.records import REPLACEABLE, Attempt, Cause
from dagu_coordinator.store.runs import NewRun, Repair
from dagu_coordinator.store.transaction import Topic, Tx


def redefine(tx: Tx, latest: Attempt, new: NewRun) -> None:
    """For the attempts that follow. The run keeps its queue, its labels and its priority."""
    _check_at_rest(tx, latest)
    if new.dependencies and not copies.are_stored(tx, [new.dependencies]):
        raise UnavailableError("the run's dependencies were removed before it was stored; try again")
    past = ", ".join(f"past_{name} = ?" for name in REPLACEABLE)
    sql = f"UPDATE attempts SET {past} WHERE run = ? AND past_definition IS NULL"
    tx.defer(sql, *(getattr(latest, name) for name in REPLACEABLE), latest.run)
    definitions.save(tx, new.definition)
    owners.give(tx, [(latest.run, new.dependencies)] if new.dependencies else [], is_tree=True)
    columns = {"definition": new.definition.hash, "params": json.dumps(new.params)}
    names = (
        "dependencies",
        "selector",
        "retry",
        "alerts",
        "needs",
        "stops_on_disconnect",
        "notify",
        "concurrency_key",
    )
    columns |= {name: getattr(new, name) for name in names}
    tx.defer(
        f"UPDATE runs SET {', '.join(f'{name} = ?' for name in columns)} WHERE id = ?",
        *columns.values(),
        latest.run,
    )
    if new.concurrency_key != latest.concurrency_key:  # It may hold the old one, for a retry that was due.
        tx.defer("DELETE FROM key_holders WHERE dag = ? AND run_id = ?", latest.dag, latest.run_id)
        turns.settle(tx, [(latest.dag, latest.concurrency_key)])


def mark(tx: Tx, latest: Attempt, status: pb.DAGRunStatus, repair: Repair) -> None:
    """Add an attempt that is finished from the start. It calls off an automatic retry."""
    number = _check_at_rest(tx, latest) + 1
    tx.defer("UPDATE attempts SET latest = 0, retry_at = NULL WHERE id = ?", latest.id)
    state, stored = State.of(status.state), status.SerializeToString()
    kept = {
        name: getattr(latest, name) for name in ("run", "dag", "priority", "queue", "needs", "retries_used")
    }
    own = {"number": number, "latest": 1, "cause": Cause.MARKED.value, "resumes": latest.id, "sequence": 1}
    result = {
        "state": state.value,
        "error": status.error,
        "status": stored,
        "has_artifacts": bool(status.artifacts),
    }
    blank = {"queue_limit": 0, **dict.fromkeys(("selector", "only_step", "invocation"), "")}
    times = dict.fromkeys(("queued_at", "started_at", "finished_at"), tx.now)
    tx.insert(
        "attempts", kept | own | result | blank | times | {"actor": repair.actor, "reason": repair.reason}
    )
    tx.notify(Topic.FINISHED | Topic.PROGRESS)
    marked = records.latest_of(tx, latest.run)
    # Whoever was told that it had failed, or waits for its success, hears of the new outcome once.
    if marked and (latest.retry_at or (marked.completed and not latest.completed)):
        lifecycle.conclude(tx, [marked])


def _check_at_rest(tx: Tx, latest: Attempt) -> int:
    """Returns the number of the run's last attempt."""
    attempts = records.of_run(tx, latest.run)
    if any(each.finished_at is None for each in attempts):
        raise ConflictError(f"run {latest.run_id} of {latest.dag} has not ended, or its handlers have not")
    if not any(each.latest and each.id == latest.id for each in attempts):
        raise ConflictError(f"run {latest.run_id} of {latest.dag} has got another attempt meanwhile")
    return attempts[-1].number
