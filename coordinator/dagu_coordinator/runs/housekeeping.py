"""Removing history that is past its retention, a bounded batch at a time."""

import asyncio
import shutil
from functools import partial

from dagu_common import logfmt
from dagu_common.clock import DAY
from dagu_common.file_names import run_directory
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.runs.retention_rules import UnknownRuleError, rule_now
from dagu_coordinator.store import events, firings, lease, queues, retention, schedules, triggers, uploads
from dagu_coordinator.store.logs import LiveLogs
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import OutageError, Tx

_SECONDS = 10.0
_BREATHER_SECONDS = 0.05


async def once(catalog: Catalog, store: Store, logs: LiveLogs, term: int) -> float:
    more = await asyncio.to_thread(sweep, catalog, store, term)
    await asyncio.to_thread(remove_leftovers, store, logs, catalog.config.work_dir)
    more |= await store.submit(partial(prune_events, term=term, age=catalog.config.events_retention))
    return _BREATHER_SECONDS if more else _SECONDS


def prune_events(tx: Tx, term: int, age: int) -> bool:
    """Returns whether more is due."""
    lease.check(tx, term)
    if triggers.has_uncounted(tx, tx.now - age):  # No scheduler ran for longer than events are kept.
        return False
    return events.prune(tx, tx.now - age) | firings.prune(tx, tx.now - age)


def sweep(catalog: Catalog, store: Store, term: int) -> bool:
    """Returns whether more is due."""
    rules: dict[str, retention.Keep | None] = {}
    for dag in store.read(partial(retention.due, limit=50)):
        try:
            rules[dag] = rule_now(catalog, store, dag)
        except UnknownRuleError as error:
            logfmt.debug("Retention waits", dag=dag, reason=str(error))
            rules[dag] = None
    return store.write(partial(remove_due, term=term, rules=rules, sees_every_file=catalog.sees_every_file))


def remove_due(tx: Tx, term: int, rules: dict[str, retention.Keep | None], sees_every_file: bool) -> bool:
    lease.check(tx, term)
    if sees_every_file:
        schedules.prune_gone(tx, tx.now - DAY, limit=20)
    removed = 0
    for dag, keep in rules.items():
        if keep is None:
            retention.postpone(tx, dag)
        elif removed < retention.BATCH:
            removed += _enforce(tx, dag, keep)
    return bool(retention.due(tx, limit=1))


def _enforce(tx: Tx, dag: str, keep: retention.Keep) -> int:
    try:
        with tx.savepoint():
            return retention.enforce(tx, dag, keep)
    except OutageError:
        raise
    except Exception:  # noqa: BLE001 - one DAG must stop no other
        logfmt.bug("The history of a DAG could not be pruned; it will be tried again", dag=dag)
        retention.postpone(tx, dag)
        return 0


def tidy(tx: Tx, term: int, saw_older: bool) -> bool:
    """Returns whether a scheduler of an older release is running."""
    lease.check(tx, term)
    uploads.remove_abandoned(tx)
    queues.drop_empty_lines(tx)
    if (has_older := lease.has_older_scheduler(tx)) or saw_older:
        queues.find_lines(tx)
    return has_older


def remove_leftovers(store: Store, logs: LiveLogs, work_dir: str) -> None:
    """The logs and directories of removed runs, those that a crash left behind included."""
    while found := store.read(retention.leftovers):
        logs.remove(found)
        for dag, run_id in {(each.dag, each.run_id) for each in found if not each.reused}:
            shutil.rmtree(run_directory(work_dir, dag, run_id), ignore_errors=True)
        store.write(partial(retention.forget, gone=found))
