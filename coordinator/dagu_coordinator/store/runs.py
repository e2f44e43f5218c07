"""Creating runs, and further attempts of them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import methodcaller
from typing import NamedTuple

from dagu_common.errors import ConflictError, UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_common.protocol.states import State, Trigger
from dagu_coordinator.store import deadlines, definitions, labels, queues, retention, turns
from dagu_coordinator.store.blobs import copies, owners
from dagu_coordinator.store.records import Attempt, Cause, Priority, label_column
from dagu_coordinator.store.transaction import Tx, inserts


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
    stops_on_disconnect: bool = False
    needs: str = ""  # The features that its worker must have.
    dependencies: str = ""  # The digest of a tree.
    notify: str = ""  # Its own routes, as JSON.
    within: deadlines.Within = deadlines.ANY_TIME
    rank: int = 0  # Its priority, negated.
    concurrency_key: str = ""
    due_at: int | None = None  # Of its slot, which a calendar may have moved.


@dataclass(frozen=True)
class Placement:
    """How one attempt departs from its run's own queue and selector."""

    priority: Priority = Priority.NORMAL
    skip_queue: bool = False
    selector: str | None = None
    invocation: str = ""


ORDINARY = Placement()
_RETURNING = "ON CONFLICT DO NOTHING RETURNING id, dag, run_id"


class Repair(NamedTuple):
    """What a person asked of an attempt."""

    actor: str = ""
    reason: str = ""
    again: Sequence[str] = ()
    is_current: bool = False


NO_REPAIR = Repair()


class Further(NamedTuple):
    """An attempt to queue after `previous`, which must be finished and still the latest."""

    previous: Attempt
    cause: Cause
    placement: Placement = ORDINARY
    resume: bool = True
    only_step: str = ""
    repair: Repair = NO_REPAIR


class _Asked(NamedTuple):
    """Where a stored run asks to wait, and how many attempts it has had."""

    queue: str
    queue_limit: int
    selector: str
    needs: str
    rank: int
    concurrency_key: str
    attempts: int


def create(tx: Tx, run: NewRun, placement: Placement = ORDINARY) -> None:
    create_all(tx, [run], placement)


def create_all(tx: Tx, new: Sequence[NewRun], placement: Placement = ORDINARY) -> None:
    """The caller must undo its transaction, or its savepoint, if one of several is refused."""
    for run, is_new in zip(new, create_missing(tx, new, placement), strict=True):
        if not is_new:
            raise ConflictError(taken(run), "already_exists")


def taken(run: NewRun) -> str:
    return f'the run id "{run.run_id}" of {run.dag} already exists'


def create_missing(tx: Tx, new: Sequence[NewRun], placement: Placement = ORDINARY) -> list[bool]:
    """Queue these runs in order. Returns, for each, whether its id and its slot were free."""
    frozen = {run.definition.hash: run.definition for run in new}
    keeps = {run.dag: run.keep for run in new if not run.awaited}
    statements = list(inserts("runs", [_columns(run, tx.now) for run in new], _RETURNING))
    answers = iter(
        tx.together(
            [
                *(methodcaller("rows", sql, *arguments) for sql, arguments in statements),
                *(partial(definitions.is_stored, hash=hash) for hash in frozen),
                *(partial(retention.rule_after_run, dag=dag, keep=keep) for dag, keep in keeps.items()),
                partial(copies.are_stored, digests=[run.dependencies for run in new if run.dependencies]),
            ]
        )
    )
    ids = {(dag, run_id): id for _ in statements for id, dag, run_id in next(answers)}
    missing = {hash for hash in frozen if not next(answers)}
    rules = {dag: next(answers) for dag in keeps}
    if not next(answers):
        raise UnavailableError("the run's dependencies were removed before it was stored; try again")
    keys = [ids.pop((run.dag, run.run_id), None) for run in new]
    created = {key: run for key, run in zip(keys, new, strict=True) if key}
    for hash in missing.intersection(run.definition.hash for run in created.values()):
        definitions.add(tx, frozen[hash])
    for dag in {run.dag for run in created.values()}:
        if rule := rules.get(dag):
            retention.set_rule(tx, dag, rule)
    tx.insert_all("attempts", [_first_attempt(key, run, placement, tx.now) for key, run in created.items()])
    labels.add(tx, ((key, run.dag, run.labels) for key, run in created.items()))
    shipped = [(key, run.dependencies) for key, run in created.items() if run.dependencies]
    owners.give(tx, shipped, is_tree=True)
    is_live = placement.priority is not Priority.BACKFILL  # A backfill's slots are long past on purpose.
    expected = (run for run in created.values() if any(run.within) and not run.awaited)
    deadlines.add(
        tx, ((run.dag, run.run_id, (is_live and run.due_at) or tx.now, run.within) for run in expected)
    )
    queues.join(tx, list(created))
    turns.settle(tx, ((run.dag, run.concurrency_key) for run in created.values()))
    return [key is not None for key in keys]


def _columns(run: NewRun, now: int) -> dict[str, object]:
    parent = run.parent
    return {
        "dag": run.dag,
        "run_id": run.run_id,
        "definition": run.definition.hash,
        "trigger_type": run.trigger.value,
        "created_at": now,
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
        "labels": label_column(run.labels),
        "params": json.dumps(run.params),
        "variables": json.dumps(run.variables),
        "stops_on_disconnect": run.stops_on_disconnect,
        "needs": run.needs,
        "dependencies": run.dependencies,
        "notify": run.notify,
        "rank": run.rank,
        "concurrency_key": run.concurrency_key,
    }


def _first_attempt(key: int, run: NewRun, placement: Placement, now: int) -> dict[str, object]:
    own = {"run": key, "dag": run.dag, "number": 1, "resumes": None, "only_step": "", "retries_used": 0}
    return own | _placed(run, Cause.FIRST, placement, now)


def _placed(run: NewRun | _Asked, cause: Cause, placement: Placement, now: int) -> dict[str, object]:
    queue, limit = run.queue, run.queue_limit
    if placement.priority is Priority.CHILD or cause is Cause.HANDLERS:
        queue, limit = "", 0
    elif placement.priority is Priority.BACKFILL:
        limit = max(limit, 1)  # Thousands at once is never what was meant.
    return {
        "latest": cause is not Cause.HANDLERS,
        "cause": cause.value,
        "state": State.QUEUED.value,
        "priority": placement.priority.value,
        "queue": queue,
        "queue_limit": 0 if placement.skip_queue else limit,
        "selector": run.selector if placement.selector is None else placement.selector,
        "needs": run.needs,
        "rank": run.rank,
        "parked": "" if cause is Cause.HANDLERS else run.concurrency_key,
        "invocation": placement.invocation,
        "queued_at": now,
    }


def add_attempt(
    tx: Tx,
    previous: Attempt,
    cause: Cause,
    placement: Placement = ORDINARY,
    *,
    resume: bool = True,
    only_step: str = "",
    repair: Repair = NO_REPAIR,
) -> None:
    add_attempts(tx, [Further(previous, cause, placement, resume, only_step, repair)])


def add_attempts(tx: Tx, wanted: Sequence[Further]) -> None:
    rows = []
    for each, asked in zip(
        wanted, tx.together(partial(_supersede, further=each) for each in wanted), strict=True
    ):
        previous, resumes, retries_used = each.previous, None, 0
        if asked is None:
            doing = "waiting" if previous.state is State.WAITING else "queued or running"
            raise ConflictError(f"run {previous.run_id} of {previous.dag} is still {doing}")
        if each.resume:
            # An attempt that never reported has nothing to add to the one that it resumed.
            resumes = previous.id if previous.sequence else previous.resumes
            retries_used = previous.retries_used + (1 if each.cause is Cause.AUTOMATIC else 0)
        if each.cause is Cause.HANDLERS:
            resumes = previous.id
        own = {"run": previous.run, "dag": previous.dag, "number": asked.attempts + 1, "resumes": resumes}
        own |= {"only_step": each.only_step, "retries_used": retries_used}
        rows.append(own | _placed(asked, each.cause, each.placement, tx.now) | _carried(each, asked))
    if rows:
        tx.insert_all("attempts", rows)
        queues.join(tx, [each.previous.run for each in wanted])
        turns.settle(tx, ((str(row["dag"]), str(row["parked"])) for row in rows))


def _carried(further: Further, asked: _Asked) -> dict[str, object]:
    """What it takes over from the attempt before, and what it is asked to do beyond that."""
    previous, repair, continues = further.previous, further.repair, further.cause is Cause.CONTINUED
    again = list(repair.again)
    if further.only_step:
        again = previous.steps_again if continues else again
    elif not previous.sequence and not previous.only_step:  # It never came to run them.
        again += previous.steps_again
    wanted = {Feature.WAITS: continues, Feature.DOWNSTREAM: further.only_step and again}
    needs = {*filter(None, asked.needs.split(",")), *(each.value for each in wanted if wanted[each])}
    return {
        "has_children": continues and previous.has_children,  # These two, should it be stopped while queued.
        "alerts_held": continues and previous.alerts_held,
        "needs": ",".join(sorted(needs)),
        "actor": repair.actor,
        "reason": repair.reason,
        "again": json.dumps(again) if again and further.cause is not Cause.HANDLERS else "",
        "is_current": repair.is_current or (continues and previous.is_current),
    }


def _supersede(tx: Tx, further: Further) -> _Asked | None:
    sql = """UPDATE attempts SET retry_at = NULL, latest = ?
             WHERE id = ? AND latest + 0 = 1 AND finished_at IS NOT NULL"""
    if not tx.run(sql, further.cause is Cause.HANDLERS, further.previous.id):
        return None
    sql = """SELECT queue, queue_limit, selector, needs, rank, concurrency_key,
                    (SELECT max(number) FROM attempts WHERE run = runs.id)
             FROM runs WHERE id = ?"""
    return _Asked._make(tx.rows(sql, further.previous.run)[0])


def selector_of(tx: Tx, run: int) -> str:
    """What the run asks for. An attempt of it may have been placed otherwise."""
    return str(tx.value("SELECT selector FROM runs WHERE id = ?", run))


def set_variables(tx: Tx, run: int, variables: Mapping[str, str]) -> None:
    tx.defer("UPDATE runs SET variables = ? WHERE id = ?", json.dumps(variables), run)


def note_children(tx: Tx, parent: Attempt) -> None:
    tx.defer("UPDATE attempts SET has_children = 1 WHERE id = ? AND has_children = 0", parent.id)


def definitions_below(tx: Tx, root: int, limit: int) -> list[tuple[str, str]]:
    """The DAG and the definition of each kind of child that a run has waited for."""
    return tx.rows("SELECT DISTINCT dag, definition FROM runs WHERE root = ? LIMIT ?", root, limit)
