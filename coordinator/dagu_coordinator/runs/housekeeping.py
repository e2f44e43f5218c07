"""Removing history that is past its retention, a bounded batch at a time."""

import asyncio
from functools import partial

from dagu_common import logfmt
from dagu_common.clock import DAY
from dagu_coordinator.operations.cleanup import remove_leftovers
from dagu_coordinator.runs.retention_rules import UnknownRuleError, rule_now
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import lease, retention, schedules
from dagu_coordinator.store.driver import Tx

_SECONDS = 10.0
_BREATHER_SECONDS = 0.05


async def once(installation: Installation, term: int) -> float:
    more = await asyncio.to_thread(sweep, installation, term)
    await asyncio.to_thread(remove_leftovers, installation)
    return _BREATHER_SECONDS if more else _SECONDS


def sweep(installation: Installation, term: int) -> bool:
    """Returns whether more is due."""
    store, catalog = installation.store, installation.catalog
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
            removed += retention.enforce(tx, dag, keep)
    return bool(retention.due(tx, limit=1))
