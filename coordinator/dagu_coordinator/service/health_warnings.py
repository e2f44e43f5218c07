"""Telling `/health` what is wrong with the DAGs, so that its answer never waits for the store."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from dagu_common.errors import UnavailableError
from dagu_common.health import Health
from dagu_coordinator.catalog import troubles
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.catalog_state import Kind, Trouble

_SECONDS = 2.0


async def once(installation: Installation, health: Health, log_fault: Callable[[], str]) -> float:
    faults = {Kind.LOGS: log_fault(), Kind.BLOBS: installation.blobs.fault}
    here = [
        *installation.catalog.troubles,
        *(Trouble(kind, fault) for kind, fault in faults.items() if fault),
    ]
    with suppress(UnavailableError):  # Other duties report that.
        found = await asyncio.to_thread(installation.store.read, partial(troubles.gather, here=here))
        health.warnings = {each.kind.value: each.message for each in reversed(found)}
        health.degraded = any(each.is_general for each in found)
    return _SECONDS
