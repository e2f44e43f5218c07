"""The long-running services on the coordinator's side."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from functools import partial
from typing import NamedTuple

from dagu_cli.processes import background, local_worker, on_signals
from dagu_common import logfmt
from dagu_common.health import Health, serve_health
from dagu_coordinator.catalog.discovery import Discovery
from dagu_coordinator.service import health_warnings, startup
from dagu_coordinator.service.duty_loop import repeat
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.service.leadership import Leadership


class Parts(NamedTuple):
    grpc: bool = False
    web: bool = False
    health_port: int = 0
    health_required: bool = False
    default_mode: str = "local"


async def serve_scheduler(installation: Installation, parts: Parts) -> None:
    """A scheduler with its local worker. On a signal it gives up the lease first, then drains."""
    config, health, stopping = installation.config, Health(), asyncio.Event()
    startup.prepare(config)
    installation.blobs.check_settings()
    async with (
        AsyncExitStack() as listeners,
        local_worker(installation, health, listens=parts.grpc) as (manager, calls, worker),
    ):
        on_signals(stopping.set, worker.halt)
        address = ""
        if parts.grpc:
            from dagu_coordinator.fleet.grpc_server import advertised_address, serve_workers

            await listeners.enter_async_context(serve_workers(config, manager, calls, health))
            address = advertised_address(config)
        distributed = (config.execution_mode or parts.default_mode) == "distributed"
        leadership = Leadership(installation, health, manager.instance, address, distributed=distributed)
        await listeners.enter_async_context(
            serve_health(
                health,
                config.health_host,
                parts.health_port,
                required=parts.health_required,
                details=leadership.describe,
            )
        )
        if parts.web:
            from dagu_coordinator.web.server import serve_web

            await listeners.enter_async_context(serve_web(installation, health))
        watching = _watch_files(installation, leadership.discovery, health, lambda: calls.log_fault)
        async with background(*watching, leadership.run()):
            await stopping.wait()
        logfmt.info("Stopping")


async def serve_web_only(installation: Installation) -> None:
    from dagu_coordinator.web.server import serve_web

    health, stopping = Health(), asyncio.Event()
    startup.prepare(installation.config)
    installation.blobs.check_settings()
    on_signals(stopping.set, stopping.set)
    discovery = Discovery(installation.catalog, installation.store, lambda: None)
    async with (
        serve_web(installation, health),
        background(*_watch_files(installation, discovery, health, str)),
    ):
        await stopping.wait()


def _watch_files(
    installation: Installation, discovery: Discovery, health: Health, log_fault: Callable[[], str]
) -> list[Coroutine[None, None, None]]:
    return [
        repeat("catalog", discovery.once, health, discovery.wake),
        repeat(
            "warnings",
            partial(health_warnings.once, installation, health, log_fault),
            health,
        ),
    ]
