"""The processes: which parts of the coordinator and the worker each one runs, and how it stops."""

import asyncio
import gc
import os
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, NamedTuple, TypeVar

from dagu_cli import ignored_signals
from dagu_cli.allocator import reuse_large_buffers
from dagu_common.errors import DaguError, explain
from dagu_common.health import Health
from dagu_common.locks import ProcessLock
from dagu_common.protocol.connection import LOCAL_WORKER
from dagu_coordinator.fleet.heartbeats import HeartbeatMonitor
from dagu_coordinator.fleet.local_connection import LocalCoordinator
from dagu_coordinator.fleet.session_manager import SessionManager
from dagu_coordinator.fleet.worker_calls import WorkerCalls
from dagu_coordinator.service.duty_loop import repeat
from dagu_coordinator.service.installation import Installation
from dagu_worker.engine.resources import Resources
from dagu_worker.link.link import Identity
from dagu_worker.worker import Worker

T = TypeVar("T")


class LocalWorker(NamedTuple):
    manager: SessionManager
    calls: WorkerCalls
    worker: Worker


def run(main: Coroutine[Any, Any, T]) -> T:
    reuse_large_buffers()
    gc.freeze()  # What start-up made lives for good, and need not be searched for garbage again.
    try:
        with ignored_signals.kept_from_children():
            return asyncio.run(main)
    except ExceptionGroup as group:
        first: BaseException = group
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        if isinstance(first, DaguError | OSError):
            raise first from None
        raise


def on_signals(first: Callable[[], None], again: Callable[[], None]) -> None:
    handlers = iter([first])
    hangup = [] if ignored_signals.is_ignored(signal.SIGHUP) else [signal.SIGHUP]  # As under nohup.
    for number in (signal.SIGINT, signal.SIGTERM, *hangup):
        asyncio.get_running_loop().add_signal_handler(number, lambda: next(handlers, again)())


@asynccontextmanager
async def background(*duties: Coroutine[Any, Any, None]) -> AsyncIterator[list[asyncio.Task[None]]]:
    """Run loops for as long as the block lasts."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(duty) for duty in duties]
        yield tasks
        for task in tasks:
            task.cancel()


@asynccontextmanager
async def local_worker(
    installation: Installation, health: Health, *, listens: bool = False, service: bool = True
) -> AsyncIterator[LocalWorker]:
    """A session manager with a worker of its own. Leaving the block drains that worker."""
    config, instance = installation.config, os.urandom(16).hex()
    async with AsyncExitStack() as stack:
        try:
            stack.callback((lock := ProcessLock(config.lock_file(instance))).release)
        except OSError as error:
            raise DaguError(f"cannot create a lock file: {explain(error)}") from None
        manager = SessionManager(config, installation.store, instance)
        calls = WorkerCalls(
            installation.catalog,
            installation.store,
            installation.logs.live,
            installation.blobs,
            installation.dependencies,
        )
        resources = await stack.enter_async_context(
            Resources(config, installation.loader, local=True, service=service, life=lock.fileno())
        )
        worker = Worker(config, resources, health, Identity(LOCAL_WORKER, instance))
        monitor = repeat(
            "detector", HeartbeatMonitor(config, installation.store, manager, listens=listens).once, health
        )
        children = repeat("children", calls.children.once, health, calls.children.finished)
        claims = repeat("claims", calls.claims.once, health, calls.claims.changed)
        await stack.enter_async_context(background(monitor, children, claims))
        group = await stack.enter_async_context(asyncio.TaskGroup())
        working = group.create_task(worker.run([LocalCoordinator(manager, calls)]))
        try:
            yield LocalWorker(manager, calls, worker)
        finally:
            worker.drain()
            await asyncio.wait([working])
