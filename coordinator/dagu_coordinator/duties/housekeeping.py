"""Removing history that is past its retention, a bounded batch at a time."""

import asyncio
from functools import partial

from dagu_common.clock import DAY
from dagu_coordinator.installation import Installation
from dagu_coordinator.operations.cleanup import remove_leftovers
from dagu_coordinator.store import lease, retention, schedules
from dagu_coordinator.store.driver import Tx

_SECONDS = 10.0
_BREATHER_SECONDS = 0.05


async def once(installation: Installation, term: int) -> float:
    more = await installation.store.submit(partial(sweep, term=term))
    await asyncio.to_thread(remove_leftovers, installation)
    return _BREATHER_SECONDS if more else _SECONDS


def sweep(tx: Tx, term: int) -> bool:
    """Returns whether more is due."""
    lease.check(tx, term)
    schedules.prune_gone(tx, tx.now - DAY, limit=20)
    removed = 0
    for dag in retention.due(tx, limit=50):
        if removed < retention.BATCH:
            removed += retention.enforce(tx, dag)
    return bool(retention.due(tx, limit=1))
