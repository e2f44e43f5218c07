"""Standing by for the scheduler's lease, and running the active scheduler's duties while it is ours."""

import asyncio
import os
import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from dagu_common import clock, logfmt
from dagu_common.clock import SECOND
from dagu_common.errors import UnavailableError
from dagu_common.health import Health
from dagu_common.locks import Owner, owner_of
from dagu_coordinator.catalog.discovery import Discovery
from dagu_coordinator.fleet.zombies import Zombies
from dagu_coordinator.runs import blob_upkeep, housekeeping, retries
from dagu_coordinator.schedule.scheduler import Scheduler
from dagu_coordinator.service.duty_loop import repeat
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import lease
from dagu_coordinator.store.lease import FencedError, Policy
from dagu_coordinator.store.transaction import Topic, Tx

_SOON = 0.2
_TIDY_SECONDS, _BESIDE_OLDER_SECONDS = 60.0, 2.0
_RENEWALS = 7 / 30  # Of the stale threshold: four may be missed.


class Leadership:
    def __init__(
        self, installation: Installation, health: Health, instance: str, address: str, *, distributed: bool
    ) -> None:
        config, store = installation.config, installation.store
        self.term: int | None = None
        self._config, self._store, self._health = config, store, health
        self._catalog, self._logs = installation.catalog, installation.logs
        self._blobs, self._dependencies = installation.blobs, installation.dependencies
        self._me = lease.Scheduler(instance, socket.gethostname(), os.getpid(), address, clock.now())
        self._policy = Policy(
            distributed, config.queues_enabled, config.queues, config.retry_window, str(config.zone)
        )
        self._renew_seconds = config.lease_stale * _RENEWALS / SECOND
        self._announced_at: float | None = None
        self._said_standby = False
        self._won, self._lost = asyncio.Event(), asyncio.Event()
        self._schedule_changed, self._retry_stored = store.alarm(Topic.SCHEDULE), store.alarm(Topic.RETRY)
        self.discovery = Discovery(installation.catalog, installation.store, self._schedule_changed.set)

    def describe(self) -> dict[str, object]:
        return {"scheduler": "active" if self.term else "standby"}

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(
                    repeat("lease", self._tend_lease, self._health, self._store.alarm(Topic.LEASE))
                )
                while True:
                    await self._won.wait()
                    self._won.clear()
                    self._lost.clear()
                    await self._lead(self.term or 0)
        finally:
            with suppress(UnavailableError, TimeoutError):
                await asyncio.wait_for(self._store.submit(self._resign), 3)

    async def _lead(self, term: int) -> None:
        logfmt.info("Scheduler is active", term=term)
        self.discovery.lead(True)
        zombies, swept = Zombies(self._config, self._store, self._config.zombie_checks), asyncio.Event()
        scheduler = Scheduler(self._catalog, self._store, self.discovery, self._dependencies, term)

        saw_older = True

        async def schedule() -> float:
            await swept.wait()  # Or a run that died with the last holder would make its DAG look busy.
            return await scheduler.once()

        async def keep_house() -> float:
            """Nothing is deleted before the store has been told what the files say now."""
            if not scheduler.has_synced:
                return _SOON
            return await housekeeping.once(self._catalog, self._store, self._logs.live, term)

        async def tidy() -> float:
            """An older release may have queued runs since the last look that found it listed."""
            nonlocal saw_older
            saw_older = await self._store.submit(partial(housekeeping.tidy, term=term, saw_older=saw_older))
            return _BESIDE_OLDER_SECONDS if saw_older else _TIDY_SECONDS

        duties: list[tuple[str, Callable[[], Awaitable[float]], asyncio.Event | None]] = [
            ("zombies", partial(self._find_zombies, zombies, swept), None),
            ("scheduler", schedule, self._schedule_changed),
            ("file warnings", scheduler.log_warnings, None),
            ("retries", partial(retries.once, self._store, term), self._retry_stored),
            ("housekeeping", keep_house, None),
            ("tidying", tidy, None),
            ("freeing blobs", blob_upkeep.freeing(self._blobs).once, None),
        ]
        if self._config.archive_logs:
            duties.append(
                ("archiving logs", blob_upkeep.archiving(self._store, self._logs, self._blobs).once, None)
            )
        try:
            async with asyncio.TaskGroup() as group:
                for name, once, wake in duties:
                    group.create_task(repeat(name, once, self._health, wake))
                await self._lost.wait()
                raise FencedError
        except* FencedError:
            if self.term == term:
                self.term = None
            self.discovery.lead(False)
            logfmt.warning("Another scheduler took over; standing by")

    async def _find_zombies(self, zombies: Zombies, swept: asyncio.Event) -> float:
        try:
            wait = await asyncio.to_thread(zombies.repair)
        finally:
            swept.set()
        return wait / SECOND or float(clock.LONGEST)

    async def _tend_lease(self) -> float:
        if self._announced_at is None or time.monotonic() - self._announced_at >= self._renew_seconds:
            if not await self._store.submit(self._renew):
                self.term = None
                self._lost.set()
            self._announced_at = time.monotonic()
        wait = self._announced_at + self._renew_seconds - time.monotonic()
        return wait if self.term else min(wait, await self._contend())

    def _renew(self, tx: Tx) -> bool:
        lease.announce(tx, self._me, self._config.lease_stale)
        return self.term is not None and lease.renew(tx, self.term)

    def _resign(self, tx: Tx) -> None:
        self._renew(tx)
        lease.withdraw(tx, self._me.instance)

    async def _contend(self) -> float:
        """Take the lease if it can be had. Returns the seconds until it is worth looking again."""
        now, held = await asyncio.to_thread(self._store.read, lambda tx: (tx.now, lease.read(tx)))
        dead = None
        if held.holder and owner_of(self._config.lock_file(held.holder)) is Owner.DEAD:
            dead = held.holder
        left = self._config.lease_stale - abs(now - held.renewed_at)
        if held.holder in (None, dead, self._me.instance) or left <= 0:
            acquire = partial(
                lease.acquire,
                instance=self._me.instance,
                published=self._policy,
                stale_after=self._config.lease_stale,
                dead=dead,
            )
            self.term = await self._store.submit(acquire)
        if self.term:
            self._won.set()
        elif not self._said_standby:
            logfmt.info("Scheduler is standing by: another one is active")
        self._said_standby = True
        return min(self._config.lease_retry, max(left, 10)) / SECOND
