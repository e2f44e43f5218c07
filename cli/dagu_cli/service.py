"""The long-running services on the coordinator's side."""

import asyncio
from contextlib import AsyncExitStack
from typing import NamedTuple

from dagu_cli.runtime import background, local_worker, on_signals
from dagu_common import logfmt
from dagu_common.health import Health, serve_health
from dagu_coordinator import first_start
from dagu_coordinator.duties.discovery import Discovery
from dagu_coordinator.duties.leadership import Leadership
from dagu_coordinator.duties.loop import repeat
from dagu_coordinator.installation import Installation


class Parts(NamedTuple):
    grpc: bool = False
    web: bool = False
    health_port: int = 0
    health_required: bool = False
    default_mode: str = "local"


async def serve_scheduler(installation: Installation, parts: Parts) -> None:
    """A scheduler with its local worker. On a signal it gives up the lease first, then drains."""
    config, health, stopping = installation.config, Health(), asyncio.Event()
    first_start.prepare(config)
    async with (
        AsyncExitStack() as listeners,
        local_worker(installation, health, listens=parts.grpc) as (hub, worker),
    ):
        on_signals(stopping.set, worker.halt)
        address = ""
        if parts.grpc:
            from dagu_coordinator.rpc.server import advertised_address, serve_workers

            await listeners.enter_async_context(serve_workers(hub, health))
            address = advertised_address(config)
        distributed = (config.execution_mode or parts.default_mode) == "distributed"
        leadership = Leadership(installation, health, hub.instance, address, distributed=distributed)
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
        async with background(repeat("catalog", leadership.discovery.once, health), leadership.run()):
            await stopping.wait()
        logfmt.info("Stopping")


async def serve_web_only(installation: Installation) -> None:
    from dagu_coordinator.web.server import serve_web

    health, stopping = Health(), asyncio.Event()
    first_start.prepare(installation.config)
    on_signals(stopping.set, stopping.set)
    discovery = Discovery(installation.catalog, installation.config.dags_dir, lambda: None)
    async with serve_web(installation, health), background(repeat("catalog", discovery.once, health)):
        await stopping.wait()
