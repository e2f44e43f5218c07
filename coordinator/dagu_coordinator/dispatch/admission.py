"""The one rule for whether a queued attempt can start, and where. It also says why one cannot."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dagu_coordinator.store import lease, queues
from dagu_coordinator.store.driver import Tx
from dagu_coordinator.store.queues import Ticket
from dagu_coordinator.store.records import ANYWHERE, LOCAL, PINNED, Priority, describe_labels, labels_of
from dagu_coordinator.store.workers import Worker


class QueueFull(NamedTuple):
    queue: str
    limit: int

    def __str__(self) -> str:
        return f'queue "{self.queue}" is full (limit {self.limit})'


class NoWorker(NamedTuple):
    reason: str

    def __str__(self) -> str:
        return self.reason


class Admission:
    """Occupancy is counted from the running attempts themselves, so it cannot drift."""

    def __init__(self, tx: Tx, workers: Sequence[Worker]) -> None:
        self.workers = list(workers)
        self.occupants: Counter[str] = Counter()
        self.load: Counter[str] = Counter()
        self._lease = lease.read(tx)
        self.policy = self._lease.policy
        for instance, queue, priority, count in queues.occupancy(tx):
            self._count(instance, queue, priority, count)

    @property
    def has_free_slot(self) -> bool:
        return any(self.load[worker.instance] < worker.slots for worker in self.workers)

    def limit(self, ticket: Ticket) -> int:
        """How many runs its queue takes at once; 0 is any number."""
        enforced = self.policy.queues_enabled or ticket.priority == Priority.BACKFILL
        if not enforced or not ticket.queue_limit:
            return 0
        return self.policy.queues.get(ticket.queue, max(ticket.queue_limit, 0))

    def place(self, ticket: Ticket) -> Worker | QueueFull | NoWorker:
        limit = self.limit(ticket)
        if 0 < limit <= self.occupants[ticket.queue]:
            return QueueFull(ticket.queue, limit)
        selector = ticket.selector or (ANYWHERE if self.policy.distributed else LOCAL)
        eligible = [worker for worker in self.workers if self._matches(worker, selector)]
        if not eligible:
            return NoWorker(_nobody_for(selector))
        if ticket.priority != Priority.CHILD:
            eligible = [worker for worker in eligible if self.load[worker.instance] < worker.slots]
        if not eligible:
            return NoWorker("no free worker slot")
        return min(eligible, key=lambda worker: self.load[worker.instance])

    def admit(self, ticket: Ticket, worker: Worker) -> None:
        self._count(worker.instance, ticket.queue, ticket.priority, 1)

    def _count(self, instance: str, queue: str, priority: int, count: int) -> None:
        if priority != Priority.CHILD:
            self.load[instance] += count
            self.occupants[queue] += count

    def _matches(self, worker: Worker, selector: str) -> bool:
        if selector.startswith(PINNED):
            return selector == PINNED + worker.instance
        if worker.draining:
            return False
        if selector == LOCAL:
            return worker.instance == self._lease.holder
        return not worker.is_local and labels_of(selector).items() <= worker.labels.items()


def _nobody_for(selector: str) -> str:
    if selector == LOCAL:
        return "no scheduler is active to run it locally"
    if selector.startswith(PINNED):
        return "the worker that it must run on is not connected"
    labels = labels_of(selector)
    return f"no worker with {describe_labels(labels)}" if labels else "no worker is connected"
