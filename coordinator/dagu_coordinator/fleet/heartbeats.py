"""Recording heartbeats in the store, and failing the runs of workers that have gone silent.

Silence is added up pass by pass, and only for time in which this process was running and had
its store. So a worker is never blamed for an outage here, and no two clocks are compared.

A heartbeat is confirmed only once it is stored. A coordinator that cannot store one in good time sends
its workers away, well before another coordinator could take them for silent.
"""

import asyncio
import time
from collections.abc import Mapping
from functools import partial
from typing import TypeVar

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_common.config import Config
from dagu_common.errors import UnavailableError
from dagu_coordinator.fleet.session import Session
from dagu_coordinator.fleet.session_manager import SessionManager
from dagu_coordinator.store import events, lifecycle, workers
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Topic, Tx

T = TypeVar("T")
_STEPS = 4
_LOOK_AGAIN_SECONDS = 5
_MOST_RESTS = 2  # Passes in a row that leave the store alone.
_RESTFUL_SECONDS = 15  # With a shorter threshold, a rest would take too much of a worker's lease.

Silences = Mapping[str, tuple[int, float]]  # By instance: its last heartbeat, and the seconds since.


def add_silence(before: Silences, heard: Mapping[str, int], seconds: float) -> Silences:
    after = {}
    for instance, seen_at in heard.items():
        seen_before, silence = before.get(instance, (None, 0.0))
        after[instance] = seen_at, (silence + seconds if seen_at == seen_before else 0.0)
    return after


class HeartbeatMonitor:
    """Only a process that `listens` for remote workers may judge them."""

    def __init__(self, config: Config, store: Store, manager: SessionManager, *, listens: bool) -> None:
        self._store, self._manager, self._listens = store, manager, listens
        self._threshold = config.worker_stale / SECOND
        self._interval = min(1.0, self._threshold / 4)
        self._deadline = min(max(self._threshold / 4, 1.0), 5.0)
        self._silences: Silences = {}
        self._failing: dict[str, asyncio.Future[tuple[workers.Worker, int] | None]] = {}
        self._last_pass: float | None = None
        self._looked_at = time.monotonic()
        self._unrecorded: set[Session] = set()
        self._beating: set[str] = set()
        self._rests = 0
        self._most_rests = _MOST_RESTS if self._threshold >= _RESTFUL_SECONDS else 0

    async def once(self) -> float:
        sessions = self._manager.take_heard()
        self._unrecorded.update(sessions)
        if not self._listens:
            if self._unrecorded:
                await self._record()
        elif self._can_rest({session.token for session in sessions if not session.worker.is_local}):
            self._last_pass = time.monotonic()
        else:
            since, self._last_pass = self._last_pass, None
            remote = await self._record()
            self._last_pass = time.monotonic()
            seconds = min(self._last_pass - since, 2 * self._interval) if since else 0
            self._silences = add_silence(
                self._silences, {key: each.seen_at for key, each in remote.items()}, seconds
            )
            await self._fail_the_silent(remote)
        return self._interval

    def _can_rest(self, beating: set[str]) -> bool:
        """While the same workers keep beating and none is silent, not every beat needs a commit."""
        calm = beating == self._beating and not any(silence for _, silence in self._silences.values())
        self._beating = beating
        self._rests = self._rests + 1 if calm and self._last_pass and self._rests < self._most_rests else 0
        return bool(self._rests)

    async def _record(self) -> dict[str, workers.Heard]:
        """Store the heartbeats heard here. Returns when each remote worker was last heard by anyone."""
        sequences = {each: each.sequence for each in self._unrecorded}
        if time.monotonic() - self._looked_at > _LOOK_AGAIN_SECONDS:
            # A wake-up that came while the store was out of reach is lost, and nothing repeats it.
            self._looked_at = time.monotonic()
            self._store.prompt(Topic.QUEUE | Topic.STOP)
        self._unrecorded.clear()
        recording = self._store.submit_unlocked(
            partial(_note, sessions=[each.token for each in sequences]), urgent=True
        )
        try:
            recorded, current, remote = await (self._in_time(recording) if self._listens else recording)
        except UnavailableError as error:
            if self._listens:
                self._manager.note_outage(str(error))
            raise
        self._manager.note_outage("")
        for session, sequence in sequences.items():
            if session.token in recorded:
                session.confirm(sequence)
            elif session.token not in current:
                self._manager.close(session)
        return remote

    async def _in_time(self, write: asyncio.Future[T]) -> T:
        """The deadline passes in steps, so that a stall of this process does not count against the store."""
        for _ in range(_STEPS):
            if (await asyncio.wait([write], timeout=self._deadline / _STEPS))[0]:
                return write.result()
        write.cancel()
        raise UnavailableError(
            f"cannot use the store: it has not taken a heartbeat in {self._deadline:g} seconds"
        )

    async def _fail_the_silent(self, heard: Mapping[str, workers.Heard]) -> None:
        """This needs the write lock, for which the next heartbeats must not wait."""
        for instance, (seen_at, silence) in self._silences.items():
            # Another coordinator may have promised it more time.
            if (
                silence >= max(self._threshold, heard[instance].lease / SECOND)
                and instance not in self._failing
            ):
                self._failing[instance] = self._store.submit(
                    partial(_fail, instance=instance, seen_at=seen_at)
                )
        if self._failing:
            await asyncio.wait(self._failing.values(), timeout=self._interval)
        for instance in [instance for instance, write in self._failing.items() if write.done()]:
            if lost := self._failing.pop(instance).result():
                worker, failed_runs = lost
                self._manager.close_sessions({worker.session or ""})
                logfmt.error(
                    "Worker became unresponsive", worker_id=worker.worker_id, failed_runs=failed_runs
                )


def _note(tx: Tx, sessions: list[str]) -> tuple[set[str], set[str], dict[str, workers.Heard]]:
    return workers.note_heard(tx, sessions), *workers.roll_call(tx)


def _fail(tx: Tx, instance: str, seen_at: int) -> tuple[workers.Worker, int] | None:
    if worker := workers.remove_if_silent(tx, instance, seen_at):
        reason = f"worker {worker.worker_id} became unresponsive"
        count = len(lifecycle.running_on(tx, instance))
        events.add(tx, Event.of_lost_worker(worker.worker_id, reason, count))
        return worker, len(lifecycle.abandon_worker(tx, instance, reason))
    return None
