"""The worker: its links to coordinators, the attempts it is running, and how it stops."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import InvalidError, UnavailableError
from dagu_common.health import Health
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import Coordinator, RefusedError
from dagu_worker.engine.attempt import Attempt
from dagu_worker.engine.resources import Resources
from dagu_worker.engine.start_batcher import StartBatcher
from dagu_worker.link.link import Identity, Link
from dagu_worker.link.outbox import Outbox

_FITNESS_SECONDS = 2
_RECONNECT_SECONDS = 0.5
_REFUSAL_SECONDS = 8  # Time for a predecessor with our id to be known as gone.
_LAST_WORDS_SECONDS = 5


class Worker:
    def __init__(
        self, config: Config, resources: Resources, health: Health, identity: Identity, slots: int = 0
    ) -> None:
        """`slots` is this process's share, in a worker of several."""
        self.identity, self._slots = identity, slots or config.worker_slots
        self._fault = ""  # Why it can run nothing.
        self.draining = False
        self._config, self._resources, self._health = config, resources, health
        self._links: dict[str, Link] = {}
        self._running: dict[tuple[Link, int], Attempt] = {}
        self._busy: dict[Link, int] = {}  # Slots in use. Children take none, so parents cannot starve them.
        self._fenced: set[tuple[Link, int]] = set()  # Still stopping, in slots that the store takes for free.
        self._refusals: dict[str, str] = {}  # By address, for as long as it keeps refusing.
        self._progress = asyncio.Event()
        self._halted = False
        self._watchers: list[asyncio.Task[None]] = []
        self._batcher = StartBatcher()
        self._group = asyncio.TaskGroup()

    @property
    def active_runs(self) -> int:
        return len(self._running)

    @property
    def connected(self) -> bool:
        return any(link.online for link in self._links.values())

    async def run(self, coordinators: Sequence[Coordinator]) -> None:
        """Work until drained. Raises RefusedError if every coordinator refuses this worker."""
        async with self._group:
            dialers = [self._group.create_task(self._dial(each)) for each in coordinators]
            while not self.draining and not self._is_refused_by_all(len(dialers)):
                self._check_fitness()
                await self._wait(_FITNESS_SECONDS)
            refusal = "" if self.draining else next(iter(self._refusals.values()))
            if refusal:
                self.halt()
            await self._wind_down()
            for task in (*dialers, *self._watchers):
                task.cancel()
        if refusal:
            raise RefusedError(refusal)

    async def wait_until_connected(self) -> None:
        while not self.connected:
            await asyncio.sleep(0.002)

    def drain(self) -> None:
        """Take no new tasks, and stop what is still running after the drain timeout."""
        self.draining = True
        self._progress.set()
        for link in self._links.values():
            link.nudge()

    def halt(self) -> None:
        """Kill every step now, and run no handlers."""
        self._halted = True
        self.drain()
        for attempt in self._running.values():
            attempt.halt(f"worker {self.identity.id} was stopped")

    def slots_for(self, link: Link) -> int:
        taken = sum(self._busy.values()) - self._busy[link] + sum(each is link for each, _ in self._fenced)
        return 0 if self._fault else max(0, self._slots - taken)

    def accept(self, link: Link, task: pb.Task) -> bool:
        is_child = bool(task.root_run_id)
        is_full = sum(self._busy.values()) >= self._slots
        if self._halted or (not is_child and (self.draining or is_full)):
            return False
        attempt = Attempt(self._resources, task, link, link.outbox.hold(task))
        self._running[link, task.attempt_id] = attempt
        if not is_child:
            self._busy[link] += 1
        self._group.create_task(self._execute(link, task, attempt))
        return True

    def stop(self, link: Link, stop: pb.Stop) -> None:
        if attempt := self._running.get((link, stop.attempt_id)):
            attempt.stop(stop.reason, fenced=stop.fenced)
            if stop.fenced and (link, stop.attempt_id) not in self._fenced:
                self._fenced.add((link, stop.attempt_id))
                run_id = link.outbox.held[stop.attempt_id].run_id
                logfmt.warning("Stopping a run that was given up", run_id=run_id)

    def fail(self, link: Link, attempt_id: int, reason: str) -> None:
        if attempt := self._running.get((link, attempt_id)):
            attempt.stop(reason, failed=True)

    def _is_refused_by_all(self, coordinators: int) -> bool:
        return not self._is_holding() and not self.connected and len(self._refusals) >= coordinators

    def _is_holding(self) -> bool:
        return any(link.outbox.held for link in self._links.values())

    def _check_fitness(self) -> None:
        """A worker that can run nothing says so and takes nothing, rather than fail every run."""
        self._fault = "" if self._resources.local else self._resources.spool.fault()
        if not self._fault:
            self._health.forget("runs")
        elif self._health.failed("runs", self._fault):
            logfmt.error("This worker can run nothing, and takes no runs", reason=self._fault)

    async def _execute(self, link: Link, task: pb.Task, attempt: Attempt) -> None:
        try:
            await self._batcher.turn()
            await attempt.run()
        finally:
            del self._running[link, task.attempt_id]
            self._fenced.discard((link, task.attempt_id))
            if not task.root_run_id:
                self._busy[link] -= 1
            self._released()

    def _released(self) -> None:
        if self.draining:
            self._progress.set()

    async def _wait(self, seconds: float) -> None:
        self._health.advanced("worker", within=seconds + 10)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._progress.wait(), seconds)
        self._progress.clear()

    async def _wind_down(self) -> None:
        if self._running and not self._halted:
            logfmt.info(
                "Draining: waiting for runs to finish; signal again to stop them", runs=len(self._running)
            )
        deadline = time.monotonic() + self._config.drain_timeout / 1000
        while self._is_holding() and not self._halted and (left := deadline - time.monotonic()) > 0:
            await self._wait(min(left, 5))
        if self._running:
            logfmt.warning("Stopping the runs that have not finished", runs=len(self._running))
        for attempt in self._running.values():
            attempt.stop(f"worker {self.identity.id} shut down before the run finished", failed=True)
        for link in self._links.values():
            link.lease.waive()
        while self._running:
            await self._wait(5)
        with suppress(TimeoutError):
            async with asyncio.timeout(1 if self._halted and not self.connected else _LAST_WORDS_SECONDS):
                while self._is_holding():
                    await self._wait(5)
                await asyncio.gather(*(link.leave() for link in self._links.values()))
        if self._is_holding():
            logfmt.error("Exiting with status or logs that no coordinator has acknowledged")

    async def _dial(self, coordinator: Coordinator) -> None:
        """Keep a session through one address. One that refuses is still tried: it may be upgraded."""
        complaint, refused_since = ("", 0), None
        while True:
            try:
                await self._hold_session(coordinator)
            except RefusedError as error:
                reason = str(error)
                refused_since = refused_since or time.monotonic()
                if time.monotonic() - refused_since > _REFUSAL_SECONDS:
                    self._refusals[coordinator.address] = (
                        f"{coordinator.address} refused this worker: {error}"
                    )
                    self._progress.set()
            except (UnavailableError, InvalidError) as error:
                reason, refused_since = str(error), None
                self._refusals.pop(coordinator.address, None)
            if any(link.leaving for link in self._links.values()):
                return
            news = reason, sum(link.sessions for link in self._links.values())
            if news != complaint:
                logfmt.warning(
                    "No session with coordinator; trying again", address=coordinator.address, reason=reason
                )
            complaint = news
            await asyncio.sleep(_RECONNECT_SECONDS)

    def _link_to(self, store_id: str) -> Link:
        if store_id not in self._links:
            outbox = Outbox(
                self._resources.spool,
                self.identity.instance,
                self._released,
                keeps_logs=self._resources.service,
            )
            link = self._links[store_id] = Link(self, store_id, outbox)
            self._watchers.append(self._group.create_task(link.lease.watch()))
            self._busy[link] = 0
        return self._links[store_id]

    async def _hold_session(self, coordinator: Coordinator) -> None:
        connection = coordinator.connect()
        try:
            store_id = await connection.identify()
            link = self._link_to(store_id)
            async with link.turn:
                try:
                    # The wait may have been long, and a frozen coordinator must not get the turn.
                    if not link.leaving and (not link.sessions or await connection.identify() == store_id):
                        await link.serve(connection, coordinator.address)
                finally:
                    await connection.close()  # Before the next hello, which vouches that this is closed.
            raise UnavailableError("the address now leads to another store")
        finally:
            await connection.close()
