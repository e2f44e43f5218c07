"""Recording heartbeats in the store, and failing the runs of workers that have gone silent.

Silence is added up pass by pass, and only for time in which this process was running and had
its store. So a worker is never blamed for an outage here, and no two clocks are compared.
"""

import time
from collections.abc import Mapping
from functools import partial

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_common.config import Config
from dagu_common.errors import UnavailableError
from dagu_coordinator.fleet.session import Session
from dagu_coordinator.fleet.session_manager import SessionManager
from dagu_coordinator.store import lifecycle, workers
from dagu_coordinator.store.driver import Topic, Tx
from dagu_coordinator.store.store import Store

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
        self._silences: Silences = {}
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
            self._silences = add_silence(self._silences, remote, seconds)
            await self._fail_the_silent()
        return self._interval

    def _can_rest(self, beating: set[str]) -> bool:
        """While the same workers keep beating and none is silent, not every beat needs a commit."""
        calm = beating == self._beating and not any(silence for _, silence in self._silences.values())
        self._beating = beating
        self._rests = self._rests + 1 if calm and self._last_pass and self._rests < self._most_rests else 0
        return bool(self._rests)

    async def _record(self) -> dict[str, int]:
        """Store the heartbeats heard here. Returns when each remote worker was last heard by anyone."""
        store, sequences = self._store, {each: each.sequence for each in self._unrecorded}
        heard = [session.token for session in sequences]
        if time.monotonic() - self._looked_at > _LOOK_AGAIN_SECONDS:
            # A wake-up that came while the store was out of reach is lost, and nothing repeats it.
            self._looked_at = time.monotonic()
            store.prompt(Topic.QUEUE | Topic.STOP)
        self._unrecorded.clear()
        try:
            known, remote = await store.submit(
                lambda tx: (workers.note_heard(tx, heard), workers.last_heard(tx, local=False))
            )
        except UnavailableError:
            if self._listens:  # Another coordinator may have the store, and take our workers for silent.
                self._manager.close_sessions()
            raise
        self._manager.close_sessions(set(heard) - known)
        for session, sequence in sequences.items():
            session.confirm(sequence)
        return remote

    async def _fail_the_silent(self) -> None:
        for instance, (seen_at, silence) in self._silences.items():
            if silence < self._threshold:
                continue
            lost = await self._store.submit(partial(_fail, instance=instance, seen_at=seen_at))
            if lost:
                worker, failed_runs = lost
                self._manager.close_sessions({worker.session or ""})
                logfmt.error(
                    "Worker became unresponsive", worker_id=worker.worker_id, failed_runs=failed_runs
                )


def _fail(tx: Tx, instance: str, seen_at: int) -> tuple[workers.Worker, int] | None:
    if worker := workers.silent_since(tx, instance, seen_at):
        failed = lifecycle.abandon_worker(tx, instance, f"worker {worker.worker_id} became unresponsive")
        return worker, len(failed)
    return None
