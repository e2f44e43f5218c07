"""Running a duty's pass again and again, so that no fault ends it and `/health` sees it stall."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from dagu_common import logfmt
from dagu_common.errors import DaguError
from dagu_common.health import Health
from dagu_coordinator.store.lease import FencedError

_PASS_SECONDS = 15  # A pass that takes longer than this has stalled.
_AFTER_FAULT_SECONDS = 1.0


async def repeat(
    name: str, once: Callable[[], Awaitable[float]], health: Health, wake: asyncio.Event | None = None
) -> None:
    """`once` returns the seconds until it is next due. Only losing the lease ends the loop."""
    wake = wake or asyncio.Event()
    health.advanced(name, within=_PASS_SECONDS)
    try:
        while True:
            wake.clear()
            try:
                seconds = await once()
            except FencedError:
                raise
            except DaguError as error:
                if health.failed(name, str(error)):
                    logfmt.error("A duty cannot do its work; it keeps trying", duty=name, reason=str(error))
                await asyncio.sleep(_AFTER_FAULT_SECONDS)
            except Exception as error:  # noqa: BLE001 - the supervision boundary
                if health.failed(name, f"internal error: {type(error).__name__}"):
                    logfmt.bug("A duty raised an unexpected error; it keeps trying", duty=name)
                await asyncio.sleep(_AFTER_FAULT_SECONDS)
            else:
                health.advanced(name, within=seconds + _PASS_SECONDS)
                with suppress(TimeoutError):
                    async with asyncio.timeout(max(seconds, 0)):
                        await wake.wait()
    finally:
        health.forget(name)
