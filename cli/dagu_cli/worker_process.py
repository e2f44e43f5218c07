"""A remote worker's process: the whole worker, or one of several under a supervisor."""

import asyncio
import json
import os
import pickle
import socket
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from dagu_cli import processes
from dagu_cli.options import make_loader
from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import DaguError
from dagu_common.health import Health, serve_health
from dagu_worker.engine.resources import Resources
from dagu_worker.link.grpc_connection import RemoteCoordinator
from dagu_worker.link.link import Identity
from dagu_worker.process_semaphore import ProcessSemaphore
from dagu_worker.worker import Worker

REPORT_SECONDS = 0.5


class Assignment(NamedTuple):
    """What a supervisor hands to each of its processes, on standard input."""

    config: Config
    log_level: int
    identity: Identity
    slots: int
    channel: int  # A socket: orders come down it and reports go up, a line each.
    locks: int  # The file behind the cap on PostgreSQL connections.


def identity_of(config: Config) -> Identity:
    name = config.worker_id or f"{socket.gethostname()}@{os.getpid()}"
    return Identity(name, os.urandom(16).hex(), config.worker_labels)


def coordinators_of(config: Config) -> list[RemoteCoordinator]:
    if not config.worker_coordinators:
        raise DaguError("--worker.coordinators needs at least one host:port address")
    return [RemoteCoordinator(address, config) for address in dict.fromkeys(config.worker_coordinators)]


@asynccontextmanager
async def serving(
    config: Config, name: str, health: Health, details: Callable[[], dict[str, object]]
) -> AsyncIterator[None]:
    port, required = config.worker_health_port, config.is_set(Config.worker_health_port)
    async with serve_health(health, config.health_host, port, required=required, details=details):
        logfmt.info("Worker started", worker_id=name, max_active_runs=config.worker_slots)
        yield
    logfmt.info("Worker stopped")


async def serve_alone(config: Config) -> None:
    coordinators, health = coordinators_of(config), Health()
    async with Resources(config, make_loader(), local=False, service=True) as resources:
        worker = Worker(config, resources, health, identity_of(config))
        processes.on_signals(worker.drain, worker.halt)
        async with serving(config, worker.identity.id, health, lambda: _details(worker)):
            await worker.run(coordinators)


async def _serve_supervised(given: Assignment) -> None:
    config, health = given.config, Health()
    reader, writer = await asyncio.open_connection(sock=socket.socket(fileno=given.channel))

    async def obey() -> None:
        with suppress(OSError):
            while order := await reader.readline():
                worker.halt() if order == b"halt\n" else worker.drain()
        os._exit(1)  # The supervisor was killed, and so is the worker. The guard ends the steps.

    async def report() -> None:
        while True:
            writer.write(json.dumps({**_details(worker), "problems": health.problems()}).encode() + b"\n")
            await asyncio.sleep(REPORT_SECONDS)

    cap = ProcessSemaphore(given.locks, config.pool_max_open)
    try:
        async with Resources(config, make_loader(), local=False, service=True, connections=cap) as resources:
            worker = Worker(config, resources, health, given.identity, given.slots)
            processes.on_signals(worker.drain, worker.drain)  # It may be sent both the signal and the order.
            async with processes.background(obey(), report()):
                await worker.run(coordinators_of(config))
    except* DaguError as errors:
        writer.write(json.dumps({"error": str(errors.exceptions[0])}).encode() + b"\n")


def _details(worker: Worker) -> dict[str, object]:
    return {"connected": worker.connected, "draining": worker.draining, "activeRuns": worker.active_runs}


def main() -> None:
    given: Assignment = pickle.load(sys.stdin.buffer)
    logfmt.configure(given.config.log_format, given.log_level)
    processes.run(_serve_supervised(given))
