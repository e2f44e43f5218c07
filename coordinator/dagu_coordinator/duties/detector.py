"""Recording heartbeats in the store, and failing the runs of workers that have gone silent.

Silence is added up pass by pass, and only for time in which this process was running and had
its store. So a worker is never blamed for an outage here, and no two clocks are compared.
"""

import time
from collections.abc import Mapping
from functools import partial

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_common.errors import UnavailableError
from dagu_coordinator.hub import Hub
from dagu_coordinator.store import lifecycle, workers
from dagu_coordinator.store.driver import Topic, Tx

_LOOK_AGAIN_SECONDS = 5

Silences = Mapping[str, tuple[int, float]]  # By instance: its last heartbeat, and the seconds since.


def add_silence(before: Silences, heard: Mapping[str, int], seconds: float) -> Silences:
    return {
        instance: (
            seen_at,
            before[instance][1] + seconds if before.get(instance, (None,))[0] == seen_at else 0.0,
        )
        for instance, seen_at in heard.items()
    }


class Detector:
    """Only a process that `listens` for remote workers may judge them."""

    def __init__(self, hub: Hub, *, listens: bool) -> None:
        self._hub, self._listens = hub, listens
        self._threshold = hub.installation.config.worker_stale / SECOND
        self._interval = min(1.0, self._threshold / 4)
        self._silences: Silences = {}
        self._last_pass: float | None = None
        self._looked_at = time.monotonic()

    async def once(self) -> float:
        store, heard = self._hub.installation.store, self._hub.take_heard()
        if not heard and not self._listens:
            return self._interval
        if time.monotonic() - self._looked_at > _LOOK_AGAIN_SECONDS:
            # A wake-up that came while the store was out of reach is lost, and nothing repeats it.
            self._looked_at = time.monotonic()
            store.prompt(Topic.QUEUE | Topic.STOP)
        since, self._last_pass = self._last_pass, None
        try:
            known, remote = await store.submit(
                lambda tx: (workers.note_heard(tx, heard), workers.last_heard(tx, local=False))
            )
        except UnavailableError:
            if self._listens:  # Another coordinator may have the store, and take our workers for silent.
                self._hub.close_sessions()
            raise
        self._hub.close_sessions(set(heard) - known)
        self._last_pass = time.monotonic()
        seconds = min(self._last_pass - since, 2 * self._interval) if since else 0
        self._silences = add_silence(self._silences, remote if self._listens else {}, seconds)
        for instance, (seen_at, silence) in self._silences.items():
            if silence >= self._threshold and (
                lost := await store.submit(partial(_fail, instance=instance, seen_at=seen_at))
            ):
                self._hub.close_sessions({lost[0].session or ""})
                logfmt.error("Worker became unresponsive", worker_id=lost[0].worker_id, failed_runs=lost[1])
        return self._interval


def _fail(tx: Tx, instance: str, seen_at: int) -> tuple[workers.Worker, int] | None:
    for worker in workers.select(tx, "instance = ? AND seen_at = ?", instance, seen_at):
        return worker, len(
            lifecycle.abandon_worker(tx, instance, f"worker {worker.worker_id} became unresponsive")
        )
    return None
