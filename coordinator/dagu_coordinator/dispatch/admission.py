"""The one rule for whether a queued attempt can start, and where. It also says why one cannot."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from dagu_coordinator.store import lease, queues, workers
from dagu_coordinator.store.lease import Lease
from dagu_coordinator.store.maintenance import Hold
from dagu_coordinator.store.queues import Line
from dagu_coordinator.store.records import ANYWHERE, LOCAL, PINNED, Priority, describe_labels, labels_of
from dagu_coordinator.store.transaction import Tx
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


class Paused(NamedTuple):
    pause: Hold

    def __str__(self) -> str:
        return f"everything was paused {self.pause}"


class Admission:
    """Occupancy is counted from the running attempts themselves, so it cannot drift."""

    def __init__(
        self, held: Lease, occupancy: Iterable[tuple[str, str, int, int]], workers: Sequence[Worker]
    ) -> None:
        self.workers, self.policy, self._lease = list(workers), held.policy, held
        self.maintenance = held.maintenance
        self.occupants: Counter[str] = Counter()
        self.load: Counter[str] = Counter()
        for instance, queue, priority, count in occupancy:
            self._count(instance, queue, priority, count)

    @classmethod
    def read(cls, tx: Tx) -> Self:
        """With the workers that are connected to any coordinator."""
        return cls(*tx.together([lease.read, queues.occupancy, workers.connected]))

    @property
    def free_slots(self) -> int:
        return sum(max(0, worker.slots - self.load[worker.instance]) for worker in self.workers)

    def room(self, line: Line, most: int) -> int:
        """No more than this many of a line can start now."""
        if limit := self.limit(line):
            most = min(most, limit - self.occupants[line.queue])
        return most

    def limit(self, line: Line) -> int:
        """How many runs its queue takes at once; 0 is any number."""
        enforced = self.policy.queues_enabled or line.priority == Priority.BACKFILL
        if not enforced or not line.queue_limit:
            return 0
        return self.policy.queues.get(line.queue, max(line.queue_limit, 0))

    def place(self, line: Line) -> Worker | QueueFull | NoWorker | Paused:
        pause, _, cordons = self.maintenance
        is_pinned = line.selector.startswith(PINNED)
        if pause and line.queue and not is_pinned:  # Children and handlers have no queue, and go on.
            return Paused(pause)
        limit = self.limit(line)
        if 0 < limit <= self.occupants[line.queue]:
            return QueueFull(line.queue, limit)
        selector = line.selector or (ANYWHERE if self.policy.distributed else LOCAL)
        eligible = [worker for worker in self.workers if self._matches(worker, selector)]
        if not eligible:
            return NoWorker(_nobody_for(selector))
        if cordons and not is_pinned:
            first = eligible[0].worker_id
            if not (eligible := [worker for worker in eligible if worker.worker_id not in cordons]):
                return NoWorker(f"every worker that could take it is cordoned: {first} {cordons[first]}")
        if line.needs:
            lacking = min((worker.lacks(line.needs) for worker in eligible), key=len)
            if lacking:
                return NoWorker(f"no worker that could take it supports {', '.join(lacking)}; upgrade one")
            eligible = [worker for worker in eligible if not worker.lacks(line.needs)]
            fewest = min(len(worker.misses(line.needs)) for worker in eligible)
            eligible = [worker for worker in eligible if len(worker.misses(line.needs)) == fewest]
        if line.priority != Priority.CHILD:
            eligible = [worker for worker in eligible if self.load[worker.instance] < worker.slots]
        if not eligible:
            return NoWorker("no free worker slot")
        return min(eligible, key=lambda worker: self.load[worker.instance])

    def admit(self, line: Line, worker: Worker) -> None:
        self._count(worker.instance, line.queue, line.priority, 1)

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
