"""The state of the whole installation: schedulers, workers, queues and active runs."""

from collections import defaultdict
from typing import NamedTuple

from dagu_common.clock import SECOND
from dagu_common.protocol.states import State
from dagu_coordinator.catalog import troubles
from dagu_coordinator.dispatch.admission import Admission
from dagu_coordinator.operations import history
from dagu_coordinator.operations.reasons import why_waiting
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import lease, queues, records, schedules, waits, workers
from dagu_coordinator.store.catalog_state import Trouble
from dagu_coordinator.store.maintenance import Hold, Maintenance
from dagu_coordinator.store.queues import Line
from dagu_coordinator.store.records import Attempt, Priority
from dagu_coordinator.store.schedules import Progress
from dagu_coordinator.store.transaction import Tx


class SchedulerView(NamedTuple):
    host: str
    pid: int
    address: str  # Where it serves workers, if it does.
    started_at: int
    active: bool


class WorkerView(NamedTuple):
    id: str
    local: bool
    labels: dict[str, str]
    slots: int
    running: int
    status: str  # healthy, draining or disconnected
    seen_at: int
    silence: int
    cordon: Hold | None

    @property
    def health(self) -> str:
        """Dagu's three grades. A worker sends a heartbeat each second."""
        if self.status == "disconnected" or self.silence > 15 * SECOND:
            return "unhealthy"
        return "warning" if self.silence > 5 * SECOND else "healthy"


class QueueView(NamedTuple):
    name: str
    limit: int  # 0 is none.
    configured: bool
    running: int
    queued: int


class Overview(NamedTuple):
    schedulers: list[SchedulerView]
    catchup: Progress | None
    backlog: int
    workers: list[WorkerView]
    queues: list[QueueView]
    troubles: list[Trouble]
    maintenance: Maintenance
    waiting: int  # Runs.


def overview(installation: Installation) -> Overview:
    history.repair(installation)
    return installation.store.read(_overview)


def catchup_counts(progress: Progress) -> dict[str, int]:
    return {"total": progress.total, "dispatched": progress.dispatched, "skipped": progress.skipped}


def active(installation: Installation, dag: str = "", limit: int = 1000) -> list[tuple[Attempt, str]]:
    """Running attempts, then queued ones in their order, then waiting ones, each with why it waits."""

    def read(tx: Tx) -> list[tuple[Attempt, str]]:
        found = queues.in_order(tx, State.RUNNING, limit, dag=dag)
        found += queues.in_order(tx, State.QUEUED, limit - len(found), dag=dag)
        return _with_reasons(tx, found + waits.waiting(tx, dag, limit - len(found)))

    history.repair(installation)
    return installation.store.read(read)


def running(installation: Installation) -> list[Attempt]:
    return installation.store.read(records.running)


def has_scheduler(installation: Installation) -> bool:
    return bool(installation.store.read(lease.schedulers))


def queued(
    installation: Installation, queue: str, limit: int, after: queues.Order = queues.FIRST
) -> list[tuple[Attempt, str]]:
    """What waits in one queue, or in all of them, each with why."""
    return installation.store.read(
        lambda tx: _with_reasons(tx, queues.in_order(tx, State.QUEUED, limit, queue=queue, after=after))
    )


def _with_reasons(tx: Tx, found: list[Attempt]) -> list[tuple[Attempt, str]]:
    reasons = why_waiting(tx, found)
    return [(attempt, reasons.get(attempt.id, "")) for attempt in found]


def _overview(tx: Tx) -> Overview:
    admission = Admission.read(tx)
    return Overview(
        schedulers=_schedulers(tx),
        catchup=schedules.progress(tx),
        backlog=schedules.backlog_size(tx),
        workers=_workers(tx, admission),
        queues=_queues(tx, admission),
        troubles=troubles.gather(tx),
        maintenance=admission.maintenance,
        waiting=waits.count(tx),
    )


def _schedulers(tx: Tx) -> list[SchedulerView]:
    holder = lease.read(tx).holder
    return [
        SchedulerView(each.host, each.pid, each.address, each.started_at, active=each.instance == holder)
        for each in lease.schedulers(tx)
    ]


def _workers(tx: Tx, admission: Admission) -> list[WorkerView]:
    """The processes of one worker show as one, which is as well as the worst of them."""
    connected = {each.instance for each in admission.workers}
    by_worker = defaultdict(list)
    for each in workers.everyone(tx):
        by_worker[each.instance if each.is_local else each.worker_id].append(each)
    views = []
    for processes in by_worker.values():
        first, seen_at = processes[0], min(each.seen_at for each in processes)
        status = "draining" if any(each.draining for each in processes) else "healthy"
        view = WorkerView(
            id=first.worker_id,
            local=first.is_local,
            labels=first.labels,
            slots=sum(each.slots for each in processes),
            running=sum(admission.load[each.instance] for each in processes),
            status=status if all(each.instance in connected for each in processes) else "disconnected",
            seen_at=seen_at,
            silence=max(0, tx.now - seen_at),
            cordon=admission.maintenance.cordons.get(first.worker_id),
        )
        views.append(view)
    return views


def _queues(tx: Tx, admission: Admission) -> list[QueueView]:
    configured = admission.policy.queues
    in_use = queues.usage(tx)
    views = []
    for name in sorted({*configured, *in_use}):
        own_limit, waiting = in_use.get(name, (0, 0))
        if name in configured:
            own_limit = own_limit or 1  # Any but 0, for the configured limit to apply.
        limit = admission.limit(Line(Priority.NORMAL, name, own_limit, ""))
        views.append(QueueView(name, limit, name in configured, admission.occupants[name], waiting))
    return views
