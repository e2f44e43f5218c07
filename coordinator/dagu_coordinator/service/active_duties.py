"""What the active scheduler does, for one term."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from dagu_common import clock
from dagu_common.clock import SECOND
from dagu_common.health import Health
from dagu_coordinator.catalog.discovery import Discovery
from dagu_coordinator.events import expectations
from dagu_coordinator.events.delivery import Deliveries
from dagu_coordinator.events.heartbeat import Heartbeat
from dagu_coordinator.fleet.zombies import Zombies
from dagu_coordinator.runs import blob_upkeep, housekeeping, retries, wakeups
from dagu_coordinator.schedule.scheduler import Scheduler
from dagu_coordinator.service.duty_loop import repeat
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.store import call_in
from dagu_coordinator.store.transaction import Topic

_SOON = 0.2
_TIDY_SECONDS, _BESIDE_OLDER_SECONDS = 60.0, 2.0
Duty = tuple[str, Callable[[], Awaitable[float]], asyncio.Event | None]


class ActiveDuties:
    """It outlives terms, since a store's listeners cannot be taken back."""

    def __init__(self, installation: Installation, health: Health) -> None:
        store, loop = installation.store, asyncio.get_running_loop()
        self._installation, self._health, self._config, self._store = (
            installation,
            health,
            installation.config,
            store,
        )
        self._schedule_changed, self._retry_stored = store.alarm(Topic.SCHEDULE), store.alarm(Topic.RETRY)
        self._deadline_stored, self._fired = (
            store.alarm(Topic.DEADLINE),
            store.alarm(Topic.FIRING | Topic.SCHEDULE),
        )
        self._wait_stored = store.alarm(Topic.RETRY)
        self._deliveries = Deliveries(self._config, store, installation.logs)
        self.discovery = Discovery(installation.catalog, store, self._schedule_changed.set)
        self._scheduler: Scheduler | None = None

        def run_ended() -> None:
            if self._scheduler and self._scheduler.firings.cares_for_endings and not self._fired.is_set():
                call_in(loop, self._fired.set)

        store.listen(Topic.FINISHED | Topic.EVENT, run_ended)

    async def run(self, term: int) -> None:
        """Until it is cancelled, or raises a group with a FencedError."""
        installation = self._installation
        scheduler = Scheduler(
            installation.catalog, self._store, self.discovery, installation.dependencies, term
        )
        self._scheduler = scheduler
        try:
            with self._deliveries.running(term):
                async with asyncio.TaskGroup() as group:
                    for name, once, wake in (
                        *self._scheduling(scheduler, term),
                        *self._upkeep(scheduler, term),
                    ):
                        group.create_task(repeat(name, once, self._health, wake))
        finally:
            self._scheduler = None
            scheduler.watchers.close()

    def _scheduling(self, scheduler: Scheduler, term: int) -> list[Duty]:
        zombies, swept = Zombies(self._config, self._store, self._config.zombie_checks), asyncio.Event()

        async def find_zombies() -> float:
            try:
                wait = await asyncio.to_thread(zombies.repair)
            finally:
                swept.set()
            return wait / SECOND or float(clock.LONGEST)

        async def schedule() -> float:
            await swept.wait()  # Or a run that died with the last holder would make its DAG look busy.
            return await scheduler.once()

        def is_well() -> bool:
            is_stuck = any(each.is_general for each in self._installation.catalog.troubles)
            return scheduler.has_synced and not is_stuck and not self._health.problems()

        duties: list[Duty] = [
            ("zombies", find_zombies, None),
            ("scheduler", schedule, self._schedule_changed),
            ("calendars", scheduler.calendars.once, None),
            ("triggers", _once_synced(scheduler, scheduler.firings.once), self._fired),
            ("retries", partial(retries.once, self._store, term), self._retry_stored),
            ("waits", partial(wakeups.once, self._store, term), self._wait_stored),
            ("expectations", partial(expectations.once, self._store, term), self._deadline_stored),
        ]
        if self._config.heartbeat_url:
            heartbeat = Heartbeat(self._config.heartbeat_url, is_well)
            scheduler.heartbeat_fault = lambda: heartbeat.fault
            duties.append(("heartbeat", heartbeat.once, None))
        return duties

    def _upkeep(self, scheduler: Scheduler, term: int) -> list[Duty]:
        store, catalog = self._store, self._installation.catalog
        logs, blobs, saw_older = self._installation.logs, self._installation.blobs, True

        async def tidy() -> float:
            """An older release may have queued runs since the last look that found it listed."""
            nonlocal saw_older
            saw_older = await store.submit(partial(housekeeping.tidy, term=term, saw_older=saw_older))
            return _BESIDE_OLDER_SECONDS if saw_older else _TIDY_SECONDS

        keep_house = partial(housekeeping.once, catalog, store, logs.live, term)
        duties: list[Duty] = [
            ("file warnings", scheduler.log_warnings, None),
            ("renames", scheduler.finish_renames, None),
            ("housekeeping", _once_synced(scheduler, keep_house), None),
            ("tidying", tidy, None),
            ("freeing blobs", blob_upkeep.freeing(blobs).once, None),
        ]
        if self._config.archive_logs:
            duties.append(("archiving logs", blob_upkeep.archiving(store, logs, blobs).once, None))
        return duties


def _once_synced(
    scheduler: Scheduler, once: Callable[[], Awaitable[float]]
) -> Callable[[], Awaitable[float]]:
    """For a duty that must not act before the store has been told what the files say now."""

    async def later() -> float:
        return await once() if scheduler.has_synced else _SOON

    return later
