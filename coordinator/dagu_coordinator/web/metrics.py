"""Prometheus metrics, under Dagu's names where it has one.

prometheus-client writes the text, a batch of samples at a time: with thousands of DAGs, all of them
at once would take more memory than the rest of the process.
"""

import platform
import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from prometheus_client import Metric, generate_latest
from prometheus_client.samples import Sample

from dagu_common import VERSION
from dagu_common.clock import SECOND
from dagu_common.protocol.states import State
from dagu_coordinator.operations import pools, statistics, system
from dagu_coordinator.operations.pools import Resource
from dagu_coordinator.operations.system import Overview, WorkerView
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import aggregates
from dagu_coordinator.store.aggregates import Histogram, Present, Today
from dagu_coordinator.store.slot_records import Reason

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_IDLE_RATIO = 50  # Summing up a very busy day takes at most this fraction of the time.
_CHEAP_SECONDS = 0.25
_OUTCOMES = (State.SUCCEEDED, State.PARTIALLY_SUCCEEDED, State.FAILED, State.ABORTED, State.REJECTED)
_SAMPLES_PER_WRITE = 4096
_Samples = Iterable[tuple[dict[str, str], float]]


class Metrics:
    def __init__(self, installation: Installation) -> None:
        self._installation, self._started = installation, time.monotonic()
        self._today = Today([], {}, {})
        self._fresh_until = 0.0
        self._lock = threading.Lock()

    @property
    def uptime(self) -> float:
        return time.monotonic() - self._started

    def pieces(self) -> Iterator[bytes]:
        """The store is read before this returns, so an outage cannot cut an answer short."""
        overview, present = system.overview(self._installation), statistics.present(self._installation)
        return chain(
            self._process(),
            _schedule(overview, present),
            _live(overview, present),
            _held_back(overview, present),
            _limits(pools.overview(self._installation)),
            _blobs(present, self._installation.blobs.fault),
            _alerts(present),
            _finished(self._read_today()),
            _workers([worker for worker in overview.workers if not worker.local], present),
        )

    def _read_today(self) -> Today:
        with self._lock:
            if (began := time.monotonic()) >= self._fresh_until:
                self._today = statistics.today(self._installation)
                cost = time.monotonic() - began
                self._fresh_until = began + max(0, cost - _CHEAP_SECONDS) * _IDLE_RATIO
            return self._today

    def _process(self) -> Iterator[bytes]:
        files = self._installation.catalog.files
        invalid = sum(1 for file in files if file.error)
        build = {"version": VERSION, "python_version": platform.python_version()}
        yield from _family("dagu_info", "The program's version.", [(build, 1)])
        yield from _single("dagu_uptime_seconds", "Time since this server started.", round(self.uptime, 3))
        yield from _single("dagu_dags_total", "DAG files in the folder.", len(files))
        yield from _single("dagu_dags_invalid", "Those that cannot be loaded.", invalid)


def _schedule(overview: Overview, present: Present) -> Iterator[bytes]:
    active, lag = sum(each.active for each in overview.schedulers), present.schedule_lag / SECOND
    skipped = _by("reason", {**{reason.value: 0 for reason in Reason}, **present.skipped})
    breakers = _by("dag", dict.fromkeys(present.open_breakers, 1))
    yield from _single("dagu_scheduler_running", "1 while a scheduler is active.", active)
    yield from _single("dagu_schedule_lag_seconds", "How overdue the oldest undecided slot is.", lag)
    yield from _single("dagu_schedule_backlog_slots", "Slots that wait for their turn.", overview.backlog)
    yield from _family("dagu_schedule_skipped_slots_total", "Slots that got no run.", skipped, "counter")
    yield from _family("dagu_circuit_breaker_open", "1 for a breaker that is open or half-open.", breakers)
    broken, entries = dict.fromkeys(present.broken_calendars, 1), _by("dag", present.suspended_entries)
    yield from _family("dagu_calendar_error", "1 for one that is broken or unknown.", _by("calendar", broken))
    yield from _family("dagu_schedule_suspended_entries", "Entries suspended on their own.", entries)


def _live(overview: Overview, present: Present) -> Iterator[bytes]:
    running, queued = present.running, present.queued
    queues = _by("queue", {queue.name: queue.queued for queue in overview.queues})
    yield from _single("dagu_dag_runs_currently_running", "Runs that are running.", sum(running.values()))
    yield from _single("dagu_dag_runs_queued_total", "Runs that are queued.", sum(queued.values()))
    yield from _family("dagu_dag_runs_currently_running_by_dag", "Running, by DAG.", _by("dag", running))
    yield from _family("dagu_dag_runs_queued_by_dag", "Queued, by DAG.", _by("dag", queued))
    yield from _family("dagu_dag_runs_queued_by_queue", "Queued, by queue.", queues)


def _held_back(overview: Overview, present: Present) -> Iterator[bytes]:
    held, (asked, oldest) = overview.maintenance, present.questions
    age = max(0, present.now - oldest) / SECOND
    yield from _single("dagu_paused", "1 while everything is paused.", int(held.pause is not None))
    yield from _single("dagu_workers_cordoned", "Workers that get no new runs.", len(held.cordons))
    yield from _single("dagu_dag_runs_waiting", "Runs that wait without a worker.", overview.waiting)
    yield from _single("dagu_questions_open", "Approvals and human tasks that wait for an answer.", asked)
    yield from _single("dagu_question_oldest_age_seconds", "The age of the oldest.", age)


def _limits(resources: Sequence[Resource]) -> Iterator[bytes]:
    """Locks are only counted, since their names can come from parameters."""
    for kind, label, unit in (("pool", "pool", "Units"), ("rate", "rate_limit", "Starts in a period")):
        own = [each for each in resources if each.kind == kind]
        size, used = {each.name: each.limit.size for each in own}, {each.name: each.used for each in own}
        waiting = {each.name: len(each.waiters) for each in own}
        yield from _family(f"dagu_{label}_size", f"{unit} that it allows.", _by(label, size))
        yield from _family(f"dagu_{label}_used", f"{unit} that are taken.", _by(label, used))
        yield from _family(f"dagu_{label}_waiting_steps", "Steps that wait for it.", _by(label, waiting))
    locks = [each for each in resources if each.kind == "lock"]
    waiters = {(use.run.id, use.step) for each in locks for use in each.waiters}
    yield from _single("dagu_locks_held", "Locks that a step holds.", sum(each.used for each in locks))
    yield from _single("dagu_lock_waiting_steps", "Steps that wait for a lock.", len(waiters))


def _blobs(present: Present, fault: str) -> Iterator[bytes]:
    count, size = (sum(each) for each in zip((0, 0), *present.blobs.values(), strict=True))
    yield from _single(
        "dagu_blobs", "Blobs of dependencies, artifacts, checkpoints and archived logs.", count
    )
    yield from _single("dagu_blob_bytes", "Their size.", size)
    yield from _single("dagu_state_values", "Values that steps keep between runs.", present.state[0])
    yield from _single("dagu_state_bytes", "Their size.", present.state[1])
    yield from _single(
        "dagu_blob_store_failing", "1 if this process has just failed to use them.", int(bool(fault))
    )


def _alerts(present: Present) -> Iterator[bytes]:
    failing = _by("channel", {each.name: int(bool(each.fault)) for each in present.channels})
    delivered = _by("channel", {each.name: each.delivered for each in present.channels})
    overdue = _by("dag", dict.fromkeys(sorted(present.overdue), 1))
    yield from _family("dagu_events_total", "Events so far.", [({}, present.events)], "counter")
    yield from _family("dagu_channel_failing", "1 while it cannot deliver.", failing)
    yield from _family(
        "dagu_channel_deliveries_total", "Messages that it has delivered.", delivered, "counter"
    )
    yield from _family("dagu_dag_overdue", "1 for a DAG that is overdue for a success.", overdue)
    yield from _family(
        "dagu_trigger_firings_pending", "Firings that wait.", _by("dag", present.pending_firings)
    )
    yield from _single(
        "dagu_file_triggers_failing", "Triggers that cannot look for files.", present.failing_watches
    )


def _finished(today: Today) -> Iterator[bytes]:
    totals = Counter({state.value: 0 for state in _OUTCOMES})
    for _, state, count in today.outcomes:
        totals[state] += count
    by_dag = (({"dag": dag, "status": state}, count) for dag, state, count in today.outcomes)
    yield from _family("dagu_dag_runs_total", "Attempts finished today.", _by("status", totals), "counter")
    yield from _family("dagu_dag_runs_total_by_dag", "Attempts finished today, by DAG.", by_dag, "counter")
    yield from _histogram(
        "dagu_dag_run_duration_seconds", "How long they ran.", aggregates.DURATION_BOUNDS, today.durations
    )
    yield from _histogram(
        "dagu_queue_wait_seconds", "How long they waited.", aggregates.WAIT_BOUNDS, today.waits
    )


def _workers(workers: Sequence[WorkerView], present: Present) -> Iterator[bytes]:
    labels = (
        ({"worker_id": each.id, "label_name": name, "label_value": value}, 1)
        for each in workers
        for name, value in each.labels.items()
    )
    health = (
        ({"worker_id": each.id, "status": status}, int(status == each.health))
        for each in workers
        for status in ("healthy", "warning", "unhealthy")
    )
    slots = (
        ({"worker_id": each.id, "state": state}, count)
        for each in workers
        for state, count in _slot_counts(each).items()
    )
    heard = _by("worker_id", {each.id: each.seen_at / SECOND for each in workers})
    tasks = {each.id: present.tasks.get(each.id, (0, present.now)) for each in workers}
    counts = _by("worker_id", {name: count for name, (count, _) in tasks.items()})
    ages = _by("worker_id", {name: (present.now - oldest) / SECOND for name, (_, oldest) in tasks.items()})
    yield from _single("dagu_workers_registered", "Remote workers that the store knows.", len(workers))
    yield from _family("dagu_worker_info", "Each label of each worker.", labels)
    yield from _family("dagu_worker_heartbeat_timestamp_seconds", "When it was last heard.", heard)
    yield from _family("dagu_worker_health_status", "1 for its present health.", health)
    yield from _family("dagu_worker_pollers", "Its slots.", slots)
    yield from _family("dagu_worker_running_tasks", "Attempts that it runs, children included.", counts)
    yield from _family("dagu_worker_oldest_running_task_age_seconds", "The age of the oldest.", ages)


def _slot_counts(worker: WorkerView) -> dict[str, int]:
    return {"total": worker.slots, "busy": worker.running, "idle": max(0, worker.slots - worker.running)}


def _by(label: str, values: Mapping[str, float]) -> _Samples:
    return (({label: key}, value) for key, value in values.items())


def _single(name: str, meaning: str, value: float) -> Iterator[bytes]:
    return _family(name, meaning, [({}, value)])


def _family(name: str, meaning: str, samples: _Samples, kind: str = "gauge") -> Iterator[bytes]:
    return _written(name, meaning, kind, (Sample(name, labels, value) for labels, value in samples))


def _histogram(
    name: str, meaning: str, bounds: Sequence[int], by_dag: Mapping[str, Histogram]
) -> Iterator[bytes]:
    def samples() -> Iterator[Sample]:
        for dag, (total, within) in by_dag.items():
            for bound, count in zip((*bounds, "+Inf"), within, strict=True):
                yield Sample(f"{name}_bucket", {"dag": dag, "le": str(bound)}, count)
            yield Sample(f"{name}_sum", {"dag": dag}, total / SECOND)
            yield Sample(f"{name}_count", {"dag": dag}, within[-1])

    return _written(name, meaning, "histogram", samples())


def _written(name: str, meaning: str, kind: str, samples: Iterator[Sample]) -> Iterator[bytes]:
    # The library adds `_total` to every counter's name, which `dagu_dag_runs_total_by_dag` must not get.
    family = Metric(name, meaning, "untyped" if kind == "counter" else kind)
    header = generate_latest(_Only(family))
    yield header.replace(b" untyped\n", b" counter\n")
    while batch := list(islice(samples, _SAMPLES_PER_WRITE)):
        family.samples = batch
        yield generate_latest(_Only(family)).removeprefix(header)


@dataclass(frozen=True)
class _Only:
    """A collector of one family."""

    family: Metric

    def collect(self) -> list[Metric]:
        return [self.family]
