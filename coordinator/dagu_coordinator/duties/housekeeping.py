"""Removing history that is past its retention, a bounded batch at a time."""

import asyncio
from functools import partial

from dagu_common.clock import DAY
from dagu_coordinator.installation import Installation
from dagu_coordinator.operations.cleanup import remove_files
from dagu_coordinator.store import lease, retention, schedules
from dagu_coordinator.store.driver import Tx
from dagu_coordinator.store.records import Attempt

_SECONDS = 10.0
_BREATHER_SECONDS = 0.05


async def once(installation: Installation, term: int) -> float:
    removed, more = await installation.store.submit(partial(sweep, term=term))
    if removed:
        await asyncio.to_thread(remove_files, installation, removed)
    return _BREATHER_SECONDS if more else _SECONDS


def sweep(tx: Tx, term: int) -> tuple[list[Attempt], bool]:
    lease.check(tx, term)
    schedules.prune_gone(tx, tx.now - DAY, limit=20)
    removed: list[Attempt] = []
    for dag in retention.due(tx, limit=50):
        if len(removed) < retention.BATCH:
            removed += retention.enforce(tx, dag)
    return removed, bool(retention.due(tx, limit=1))
