"""Telling `/health` what is wrong with the DAGs, so that its answer never waits for the store."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from dagu_common.errors import UnavailableError
from dagu_common.health import Health
from dagu_coordinator.catalog import troubles
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.store.catalog_state import Kind, Trouble
from dagu_coordinator.store.store import Store

_SECONDS = 2.0


async def once(catalog: Catalog, store: Store, health: Health, log_fault: Callable[[], str]) -> float:
    here = list(catalog.troubles)
    if fault := log_fault():
        here.append(Trouble(Kind.LOGS, fault))
    with suppress(UnavailableError):  # Other duties report that.
        found = await asyncio.to_thread(store.read, partial(troubles.gather, here=here))
        health.warnings = {each.kind.value: each.message for each in reversed(found)}
        health.degraded = any(each.is_general for each in found)
    return _SECONDS
