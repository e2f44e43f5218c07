"""Runs that have ended elsewhere, stored as history.

An imported attempt's `invocation` is a mark. It is `IMPORTED` until the logs of its run and of all below it
are whole, and then also names the version of the source. So an import finds what it has to do again.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from typing import NamedTuple

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_coordinator.store import definitions, labels, records, retention
from dagu_coordinator.store.records import Attempt, Cause, Priority
from dagu_coordinator.store.retention import Keep
from dagu_coordinator.store.runs import NewRun
from dagu_coordinator.store.transaction import Tx, batched, inserts, marks

IMPORTED = "imported:"


class PastAttempt(NamedTuple):
    status: pb.DAGRunStatus
    cause: Cause
    queued_at: int
    worker_id: str
    retries_used: int


@dataclass(frozen=True)
class PastRun:
    key: int  # From `run_order`.
    inputs: NewRun
    created_at: int
    attempts: Sequence[PastAttempt]
    parent: int | None = None
    root: int | None = None
    depth: int = 0
    has_children: bool = False


class Stored(NamedTuple):
    """A run that has the id of one in the source."""

    first_mark: str
    latest_mark: str


def stored(tx: Tx, dag: str, run_ids: Sequence[str]) -> dict[str, Stored]:
    sql = """SELECT r.run_id, (SELECT invocation FROM attempts WHERE run = r.id AND number = 1),
                    a.invocation
             FROM runs r CROSS JOIN attempts a
             WHERE a.run = r.id AND a.latest = 1 AND r.dag = ? AND r.run_id IN ({})"""
    rows = (row for some in batched(run_ids) for row in tx.rows(sql.format(marks(some)), dag, *some))
    return {run_id: Stored(*rest) for run_id, *rest in rows}


def newest_finished(tx: Tx, dag: str, limit: int) -> dict[str, int]:
    """When each was created, by its run id."""
    sql = """SELECT r.run_id, r.created_at FROM runs r CROSS JOIN attempts a
             WHERE a.run = r.id AND a.latest = 1 AND r.dag = ? AND r.root IS NULL
             AND a.finished_at IS NOT NULL ORDER BY r.id DESC LIMIT ?"""
    return dict(tx.rows(sql, dag, limit))


def remove_outdated(tx: Tx, runs: Sequence[tuple[str, str]]) -> None:
    """Those of these runs that have not been retried here meanwhile."""
    found = tx.together(partial(records.latest, dag=dag, run_id=run_id) for dag, run_id in runs)
    retention.remove(tx, [run.run for run in found if run and run.invocation.startswith(IMPORTED)])


def add(tx: Tx, runs: Sequence[PastRun]) -> list[Attempt]:
    """Returns the attempts of those whose run id was free."""
    claims = [_claim(run) for run in runs if run.inputs.entry]
    sql = "SELECT 1 FROM runs WHERE dag = ? AND entry = ? AND scheduled_at = ?"
    answers = tx.together(methodcaller("value", sql, *claim) for claim in claims)
    free = {claim for claim, is_taken in zip(claims, answers, strict=True) if not is_taken}
    rows = []
    for run in runs:
        # A slot that was run twice belongs to one of its runs, and the other is history all the same.
        rows.append(_run_row(run, run.inputs.entry if _claim(run) in free else None))
        free.discard(_claim(run))
    statements = inserts("runs", rows, "ON CONFLICT DO NOTHING RETURNING id")
    keys = [key for sql, arguments in statements for key in tx.column(sql, *arguments)]
    by_key = {run.key: run for run in runs}
    added = [by_key[key] for key in sorted(keys)]
    frozen = {run.inputs.definition.hash: run.inputs.definition for run in added}
    known = tx.together(partial(definitions.is_stored, hash=hash) for hash in frozen)
    for definition, is_stored in zip(frozen.values(), known, strict=True):
        if not is_stored:
            definitions.add(tx, definition)
    tx.insert_all(
        "attempts", [_attempt_row(run, n) for run in added for n in range(1, len(run.attempts) + 1)]
    )
    labels.add(tx, ((run.key, run.inputs.dag, run.inputs.labels) for run in added))
    return [each for some in batched(keys) for each in records.select(tx, f"a.run IN ({marks(some)})", *some)]


def seal(tx: Tx, versions: Mapping[int, str]) -> None:
    """By the id of each run."""
    for key, version in versions.items():
        sql = "UPDATE attempts SET invocation = ? WHERE run = ? AND invocation = ?"
        tx.defer(sql, IMPORTED + version, key, IMPORTED)


def note_retention(tx: Tx, dag: str, keep: Keep) -> None:
    """Also has it looked at again, now that the DAG's oldest run is another."""
    retention.set_rule(tx, dag, retention.rule_after_run(tx, dag, keep) or retention.rule_of(tx, dag))


def suspensions(tx: Tx) -> dict[str, int]:
    return dict(tx.rows("SELECT dag, flagged_at FROM imported_suspensions"))


def note_suspension(tx: Tx, dag: str, flagged_at: int | None) -> None:
    tx.defer("DELETE FROM imported_suspensions WHERE dag = ?", dag)
    if flagged_at is not None:
        tx.insert("imported_suspensions", {"dag": dag, "flagged_at": flagged_at})


def _claim(run: PastRun) -> tuple[str, str | None, int | None]:
    return run.inputs.dag, run.inputs.entry, run.inputs.scheduled_at


def _run_row(run: PastRun, entry: str | None) -> dict[str, object]:
    inputs = run.inputs
    return {
        "id": run.key,
        "dag": inputs.dag,
        "run_id": inputs.run_id,
        "definition": inputs.definition.hash,
        "trigger_type": inputs.trigger.value,
        "created_at": run.created_at,
        "entry": entry,
        "scheduled_at": inputs.scheduled_at,
        "command": inputs.command,
        "parent": run.parent,
        "parent_step": inputs.parent_step,
        "root": run.root,
        "depth": run.depth,
        "queue": inputs.queue,
        "queue_limit": inputs.queue_limit,
        "selector": inputs.selector,
        "retry": inputs.retry,
        "alerts": inputs.alerts,
        "labels": "".join(f"\n{label}" for label in inputs.labels) + "\n",
        "params": json.dumps(inputs.params),
        "variables": "{}",
        "needs": inputs.needs,
    }


def _attempt_row(run: PastRun, number: int) -> dict[str, object]:
    status, cause, queued_at, worker_id, retries_used = run.attempts[number - 1]
    return {
        "run": run.key,
        "dag": run.inputs.dag,
        "number": number,
        "latest": number == len(run.attempts),
        "cause": cause.value,
        "state": State.of(status.state).value,
        "priority": (Priority.CHILD if run.root else Priority.NORMAL).value,
        "queue": "" if run.root else run.inputs.queue,
        "queue_limit": 0,
        "selector": run.inputs.selector,
        "only_step": "",
        "invocation": IMPORTED,
        "retries_used": retries_used,
        "queued_at": queued_at,
        "started_at": status.started_at or None,
        "finished_at": status.finished_at,
        "worker_id": worker_id,
        "has_children": run.has_children,
        "sequence": 1,  # It has reported, so a retry resumes from its status.
        "error": status.error,
        "status": status.SerializeToString(),
    }
