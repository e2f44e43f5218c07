"""Standing by for the scheduler's lease, and running the active scheduler's duties while it is ours."""

import asyncio
import os
import socket
import time
from contextlib import suppress
from functools import partial

from dagu_common import clock, logfmt
from dagu_common.clock import SECOND
from dagu_common.errors import UnavailableError
from dagu_common.health import Health
from dagu_common.locks import Owner, owner_of
from dagu_common.protocol.event_types import EventType
from dagu_coordinator.fleet.claim_calls import limits_of
from dagu_coordinator.service.active_duties import ActiveDuties
from dagu_coordinator.service.duty_loop import repeat
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import channels, claims, events, lease
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.lease import FencedError, Policy
from dagu_coordinator.store.transaction import Topic, Tx

_RENEWALS = 7 / 30  # Of the stale threshold: four may be missed.


class Leadership:
    def __init__(
        self, installation: Installation, health: Health, instance: str, address: str, *, distributed: bool
    ) -> None:
        config, store = installation.config, installation.store
        self.term: int | None = None
        self._config, self._store, self._health = config, store, health
        self._me = lease.Scheduler(instance, socket.gethostname(), os.getpid(), address, clock.now())
        self._policy = Policy(
            distributed,
            config.queues_enabled,
            config.queues,
            config.retry_window,
            str(config.zone),
            list(config.channels),
        )
        self._renew_seconds = config.lease_stale * _RENEWALS / SECOND
        self._announced_at: float | None = None
        self._said_standby = False
        self._won, self._lost = asyncio.Event(), asyncio.Event()
        self._duties = ActiveDuties(installation, health)
        self.discovery = self._duties.discovery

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
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._duties.run(term))
                await self._lost.wait()
                raise FencedError
        except* FencedError:
            if self.term == term:
                self.term = None
            self.discovery.lead(False)
            logfmt.warning("Another scheduler took over; standing by")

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

    def _acquire(self, tx: Tx, dead: str | None) -> int | None:
        term = lease.acquire(tx, self._me.instance, self._policy, self._config.lease_stale, dead)
        if term:
            channels.register(tx, self._config.channels)
            claims.publish(tx, limits_of(self._config))
            message = f"the active scheduler is now process {self._me.pid} on {self._me.host}"
            events.add(tx, Event(EventType.SCHEDULER_CHANGED, message))
        return term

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
            self.term = await self._store.submit(partial(self._acquire, dead=dead))
        if self.term:
            self._won.set()
        elif not self._said_standby:
            logfmt.info("Scheduler is standing by: another one is active")
        self._said_standby = True
        return min(self._config.lease_retry, max(left, 10)) / SECOND
