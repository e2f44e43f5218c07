"""The active scheduler's loop: tell the store about DAG files, tick, and sleep until the next slot."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

from dagu_common import clock, logfmt
from dagu_common.clock import format_duration, format_elapsed, rfc3339
from dagu_common.errors import ConflictError
from dagu_common.text import shorten
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.catalog.discovery import Discovery
from dagu_coordinator.runs import renaming
from dagu_coordinator.runs.dependencies import Dependencies
from dagu_coordinator.schedule import file_warnings, sync
from dagu_coordinator.schedule.calendar_publisher import CalendarPublisher
from dagu_coordinator.schedule.plans import Replay
from dagu_coordinator.schedule.slot_dependencies import SlotDependencies
from dagu_coordinator.schedule.tick import Tick, tick
from dagu_coordinator.schedule.triggers.completions import describe
from dagu_coordinator.schedule.triggers.files import Watchers
from dagu_coordinator.schedule.triggers.firing import Firings
from dagu_coordinator.store import renames, schedules
from dagu_coordinator.store.catalog_state import Base, CatalogState, Kind, Trouble
from dagu_coordinator.store.slot_records import Decision, Dispatch, Hold
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx, batched

_LONGEST_SLEEP = 2.0  # Seconds. Timers do not notice the wall clock jumping.
_AFTER_FAILED_RENAME = 30.0
_LOG_AFTER_TICKS = 200
_CHECKED_AT_ONCE, _BREATHER = 50, 0.05


class Scheduler:
    def __init__(
        self, catalog: Catalog, store: Store, discovery: Discovery, dependencies: Dependencies, term: int
    ) -> None:
        self.firings, self.watchers = (
            Firings(store, catalog.loader, dependencies, term),
            Watchers(store, term),
        )
        self.heartbeat_fault: Callable[[], str] = str
        self._files = SlotDependencies(dependencies, store)
        self._catalog, self._store, self._discovery, self._term = catalog, store, discovery, term
        self.calendars = CalendarPublisher(catalog, store, term)
        self._synced: Sequence[DagFile] | None = None
        self._published: CatalogState | None = None
        self._unlogged: list[Tick] = []
        self._unchecked: deque[DagFile] = deque()  # Loaded, and not yet looked at for warnings.

    @property
    def has_synced(self) -> bool:
        return self._synced is not None

    async def once(self) -> float:
        catalog = self._catalog
        await self._publish()
        await self.calendars.ensure()
        if not self._discovery.ready:
            return _LONGEST_SLEEP
        is_settled = await asyncio.to_thread(renaming.settle, catalog, self._store, self._term)
        if is_settled and self.has_synced:
            self._synced = ()
        if (files := catalog.files) is not self._synced:
            await self._sync(files)
        wait = await asyncio.to_thread(self._store.read, _until_next_wake)
        if wait <= 0:
            ticked = await self._tick()
            self._unlogged.append(ticked)
            more_due = ticked.wake_at is not None and ticked.wake_at <= ticked.now
            if not more_due or len(self._unlogged) >= _LOG_AFTER_TICKS:
                _log(self._unlogged)
                self._unlogged = []
            return 0
        return min(wait / clock.SECOND, _LONGEST_SLEEP)

    async def _tick(self) -> Tick:
        loader, zone, frozen = self._catalog.loader, self._catalog.config.zone, self._files.ready()
        ticked = await self._store.submit(
            partial(tick, term=self._term, loader=loader, zone=zone, frozen=frozen)
        )
        self._files.use_up(dag for dag, _ in ticked.decisions if dag in frozen)
        for name, definition in ticked.unfrozen:
            self._files.start(name, definition, loader.load(definition))
        return ticked

    async def _publish(self) -> None:
        """Tell other processes of our base.yaml and our troubles, even if the folder cannot be read."""
        catalog = self._catalog
        if not self._discovery.has_looked:
            return
        if self._published is None:  # Or a circle that is known would be news at each failover.
            await self.firings.notice_edits()
        found = [
            *catalog.troubles,
            *(Trouble(Kind.TRIGGER_CIRCLE, describe(each)) for each in self.firings.circles[:5]),
        ]
        found += [Trouble(Kind.HEARTBEAT, fault)] if (fault := self.heartbeat_fault()) else []
        troubles = tuple(each._replace(message=shorten(each.message, 1000)) for each in found)
        base = Base(shorten(catalog.base.path, 4096), catalog.base.last_whole() or "")
        state = CatalogState(base, troubles, tuple(file.path for file in catalog.files if file.is_copy))
        if state != self._published:
            await self._store.submit(partial(sync.publish, term=self._term, state=state))
            self._published = state

    async def _sync(self, files: Sequence[DagFile]) -> None:
        first = self._synced is None
        found = await asyncio.to_thread(
            self._store.read, lambda tx: sync.changes(schedules.all_dags(tx), files, renames.names(tx))
        )
        for some in batched(found, 200):
            await self._store.submit(partial(sync.apply, term=self._term, found=some, first=first))
        if first:
            await self._store.submit(partial(sync.wake_all, term=self._term))
            logfmt.info("DAGs loaded", folder=self._catalog.config.dags_dir, count=len(files))
        else:
            for name, file in found:
                logfmt.info("DAG changed" if file else "DAG removed", dag=name)
        loaded = files if first else [change.file for change in found if change.file]
        self._unchecked.extend(loaded)
        if not self._catalog.config.queues_enabled:
            for file in loaded:
                if not file.error and file.dag.catchup_window:
                    logfmt.warning(
                        "catchup_window has no effect because queues.enabled is false", dag=file.name
                    )
        await self.firings.notice_edits()
        await self.watchers.follow(files)
        self._synced = files
        await self._publish()

    async def finish_renames(self) -> float:
        """A duty of its own, so that moving many logs makes no slot late."""
        try:
            await asyncio.to_thread(renaming.finish_abandoned, self._catalog.config, self._store)
        except ConflictError as error:
            logfmt.error("A rename cannot be finished", reason=str(error))
            return _AFTER_FAILED_RENAME
        return _LONGEST_SLEEP

    async def log_warnings(self) -> float:
        """A duty of its own, so that looking through thousands of files makes no slot late."""
        files = [self._unchecked.popleft() for _ in range(min(len(self._unchecked), _CHECKED_AT_ONCE))]
        if files:
            await asyncio.to_thread(self._log_warnings, files)
        return _BREATHER if self._unchecked else _LONGEST_SLEEP

    def _log_warnings(self, files: list[DagFile]) -> None:
        for file in files:
            for warning in file_warnings.warnings_of(self._catalog, file):
                logfmt.warning("DAG may not do what is meant", dag=file.name, warning=warning)


def _until_next_wake(tx: Tx) -> int:
    wake_at = schedules.next_wake(tx)
    return clock.DAY if wake_at is None else wake_at - tx.now


def _log(ticks: list[Tick]) -> None:
    """Several ticks are logged together so that one recovery has one summary."""
    _log_replays([replay for each in ticks for replay in each.replays], ticks[-1].now)
    for each in ticks:
        for dag, decision in each.decisions:
            _log_decision(dag, decision)
        if done := each.completed:
            took = format_elapsed(each.now - done.started_at)
            logfmt.info("Catch-up completed", dispatched=done.dispatched, skipped=done.skipped, duration=took)


def _log_replays(replays: list[Replay], now: int) -> None:
    if replays:
        logfmt.info(
            "Catch-up started",
            dags_with_catchup=len({replay.rule.dag for replay in replays}),
            total_candidates=sum(replay.slots for replay in replays),
            window_start=rfc3339(min(replay.since for replay in replays)),
            window_end=rfc3339(now),
        )
    for rule, _, slots in replays:
        window = rule.entry.catch_up or format_duration(rule.window)
        logfmt.info(
            "Catch-up planned",
            dag=rule.dag,
            overlapPolicy=rule.backlog.value,
            candidates=slots,
            window=window,
        )


def _log_decision(dag: str, decision: Decision) -> None:
    kind = "Catch-up run" if decision.slot.catchup else "Scheduled run"
    at = rfc3339(decision.slot.at)
    if isinstance(decision, Hold):
        logfmt.debug("Slot joined the backlog", dag=dag, scheduled_time=at)
    elif isinstance(decision, Dispatch) and not decision.run_id:
        logfmt.info("Stop schedule fired", dag=dag, scheduled_time=at)
    elif isinstance(decision, Dispatch):
        logfmt.info(f"{kind} dispatched", dag=dag, scheduled_time=at, run_id=decision.run_id)
    else:
        more: dict[str, object] = {}
        if decision.slots > 1:
            more.update(slots=decision.slots, until=rfc3339(decision.last_at))
        if decision.detail:
            more["detail"] = decision.detail
        logfmt.info(f"{kind} skipped", dag=dag, scheduled_time=at, reason=decision.reason.value, **more)
