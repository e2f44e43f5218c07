"""Removing history on request."""

from functools import partial
from typing import NamedTuple

from dagu_common.errors import ConflictError
from dagu_common.protocol.event_types import EventType
from dagu_coordinator.operations import history
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.runs.housekeeping import remove_leftovers
from dagu_coordinator.runs.retention_rules import UnknownRuleError, rule_now
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import retention
from dagu_coordinator.store.transaction import Tx


class Plan(NamedTuple):
    rules: dict[str, retention.Keep]  # Of the DAGs that have something to remove.
    counts: dict[str, int]
    left_alone: dict[str, str]  # The DAGs whose retention cannot be told now, each with the reason.


def plan(installation: Installation, dag: str = "", days: int | None = None) -> Plan:
    """To remove finished runs older than `days`, or else those past each DAG's own retention."""
    store, planned = installation.store, Plan({}, {}, {})
    if days is None:
        installation.catalog.follow_scheduler()
        installation.catalog.scan()
    for name in [dag] if dag else store.read(retention.known):
        try:
            keep = rule_now(installation.catalog, store, name) if days is None else retention.Keep(days)
        except UnknownRuleError as error:
            planned.left_alone[name] = str(error)
            continue
        if expired := store.read(partial(retention.expired, dag=name, keep=keep, limit=2**62)):
            planned.rules[name], planned.counts[name] = keep, len(expired)
    return planned


def remove(installation: Installation, planned: Plan) -> None:
    def remove_batch(tx: Tx, dag: str) -> int:
        if expired := retention.expired(tx, dag, planned.rules[dag], retention.BATCH):
            by.did(tx, EventType.HISTORY_REMOVED, f"removed {len(expired):,} runs of {dag}", dag)
        return retention.remove(tx, expired)

    by = actor()
    for dag in planned.rules:
        while installation.store.write(partial(remove_batch, dag=dag)):
            remove_leftovers(installation.store, installation.logs.live, installation.config.work_dir)
    installation.blobs.free_unnamed()


def remove_run(installation: Installation, dag: str, run_id: str) -> None:
    def remove_one(tx: Tx) -> None:
        run = history.find_run(tx, dag, run_id)
        if run.root:
            raise ConflictError(f"run {run.run_id} is a child, and goes only with its root run")
        if retention.is_active(tx, run.run):
            raise ConflictError(f"run {run.run_id} of {run.dag} has not ended; stop it first")
        retention.remove(tx, [run.run])
        by.did(tx, EventType.HISTORY_REMOVED, f"removed a run of {run.dag}", run.dag, run.run_id)

    by = actor()
    history.repair(installation)
    installation.store.write(remove_one)
    remove_leftovers(installation.store, installation.logs.live, installation.config.work_dir)
