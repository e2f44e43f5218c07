"""Creating runs, and further attempts of them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

from dagu_common.errors import ConflictError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State, Trigger
from dagu_coordinator.store import definitions, retention
from dagu_coordinator.store.driver import Topic, Tx
from dagu_coordinator.store.records import Attempt, Cause, Priority


@dataclass(frozen=True)
class NewRun:
    """Everything about a run that is frozen when it is created."""

    dag: str
    run_id: str
    definition: pb.Definition
    params: Mapping[str, str]
    queue: str
    queue_limit: int
    selector: str
    retry: str
    alerts: bool
    labels: tuple[str, ...]
    keep: retention.Keep
    command: str
    trigger: Trigger = Trigger.MANUAL
    variables: Mapping[str, str] = field(default_factory=dict)
    entry: str | None = None
    scheduled_at: int | None = None
    parent: Attempt | None = None
    parent_step: str = ""
    awaited: bool = False  # By its parent.


@dataclass(frozen=True)
class Placement:
    """How one attempt departs from its run's own queue and selector."""

    priority: Priority = Priority.NORMAL
    skip_queue: bool = False
    selector: str | None = None
    invocation: str = ""


ORDINARY = Placement()


def create(tx: Tx, run: NewRun, placement: Placement = ORDINARY) -> int:
    """Returns the id of the first attempt."""
    parent = run.parent
    values = {
        "dag": run.dag,
        "run_id": run.run_id,
        "definition": run.definition.hash,
        "trigger_type": run.trigger.value,
        "created_at": tx.now,
        "entry": run.entry,
        "scheduled_at": run.scheduled_at,
        "command": run.command,
        "parent": parent.run if parent else None,
        "parent_step": run.parent_step,
        "root": (parent.root or parent.run) if parent and run.awaited else None,
        "depth": parent.depth + 1 if parent else 0,
        "queue": run.queue,
        "queue_limit": run.queue_limit,
        "selector": run.selector,
        "retry": run.retry,
        "alerts": run.alerts,
        "labels": "".join(f"\n{label}" for label in run.labels) + "\n",
        "params": json.dumps(run.params),
        "variables": json.dumps(run.variables),
    }
    created = tx.insert("runs", values, "ON CONFLICT DO NOTHING RETURNING id").fetchall()
    if not created:
        raise ConflictError(f'the run id "{run.run_id}" of {run.dag} already exists', "already_exists")
    definitions.save(tx, run.definition)
    if not run.awaited:
        retention.note_run(tx, run.dag, run.keep)
    [(run_key,)] = created
    return _queue(tx, run_key, Cause.FIRST, placement)


def add_attempt(
    tx: Tx,
    previous: Attempt,
    cause: Cause,
    placement: Placement = ORDINARY,
    *,
    resume: bool = True,
    only_step: str = "",
) -> int:
    """Queue a further attempt after `previous`, which must be finished and still the latest."""
    sql = """UPDATE attempts SET retry_at = NULL, latest = ?
             WHERE id = ? AND latest = 1 AND finished_at IS NOT NULL"""
    if not tx.run(sql, cause is Cause.HANDLERS, previous.id):
        raise ConflictError(f"run {previous.run_id} of {previous.dag} is still queued or running")
    resumes, retries_used = None, 0
    if resume:
        # An attempt that never reported has nothing to add to the one that it resumed.
        resumes = previous.id if previous.sequence else previous.resumes
        retries_used = previous.retries_used + (1 if cause is Cause.AUTOMATIC else 0)
    if cause is Cause.HANDLERS:
        resumes = previous.id
    return _queue(tx, previous.run, cause, placement, resumes, only_step, retries_used)


def _queue(
    tx: Tx,
    run: int,
    cause: Cause,
    placement: Placement,
    resumes: int | None = None,
    only_step: str = "",
    retries_used: int = 0,
) -> int:
    sql = """SELECT dag, queue, queue_limit, selector, (SELECT max(number) FROM attempts WHERE run = runs.id)
             FROM runs WHERE id = ?"""
    [(dag, queue, limit, selector, number)] = tx.rows(sql, run)
    if placement.priority is Priority.CHILD or cause is Cause.HANDLERS:
        queue, limit = "", 0
    elif placement.priority is Priority.BACKFILL:
        limit = max(limit, 1)  # Thousands at once is never what was meant.
    values = {
        "run": run,
        "dag": dag,
        "number": (number or 0) + 1,
        "latest": cause is not Cause.HANDLERS,
        "cause": cause.value,
        "state": State.QUEUED.value,
        "priority": placement.priority.value,
        "queue": queue,
        "queue_limit": 0 if placement.skip_queue else limit,
        "selector": selector if placement.selector is None else placement.selector,
        "resumes": resumes,
        "only_step": only_step,
        "invocation": placement.invocation,
        "retries_used": retries_used,
        "queued_at": tx.now,
    }
    tx.notify(Topic.QUEUE)
    [(attempt_id,)] = tx.insert("attempts", values, "RETURNING id").fetchall()
    return int(attempt_id)


def status_of(tx: Tx, attempt_id: int) -> pb.DAGRunStatus:
    return pb.DAGRunStatus.FromString(tx.value("SELECT status FROM attempts WHERE id = ?", attempt_id) or b"")


def selector_of(tx: Tx, run: int) -> str:
    """What the run asks for. An attempt of it may have been placed otherwise."""
    return str(tx.value("SELECT selector FROM runs WHERE id = ?", run))


def note_children(tx: Tx, parent: Attempt) -> None:
    tx.run("UPDATE attempts SET has_children = 1 WHERE id = ? AND has_children = 0", parent.id)


def definitions_below(tx: Tx, root: int, limit: int) -> list[tuple[str, str]]:
    """The DAG and the definition of each kind of child that a run has waited for."""
    return tx.rows("SELECT DISTINCT dag, definition FROM runs WHERE root = ? LIMIT ?", root, limit)
