"""Giving queued attempts to workers, by priority and then by age, among those that can start.

Only the lines that can move are read, so the cost does not depend on how many runs wait in the others.
"""

import heapq
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_coordinator.dispatch import tasks
from dagu_coordinator.dispatch.admission import Admission, NoWorker
from dagu_coordinator.dispatch.lookahead import Guess, Reader
from dagu_coordinator.store import lifecycle, queues
from dagu_coordinator.store.queues import Head
from dagu_coordinator.store.records import Attempt, Priority
from dagu_coordinator.store.transaction import OutageError, Tx
from dagu_coordinator.store.workers import Worker

MAX_CLAIMS = 256  # In one transaction.


class Claim(NamedTuple):
    worker: Worker
    task: pb.Task


def claim(tx: Tx, connected: Sequence[Worker], guess: Guess | None = None) -> list[Claim]:
    """Assign what can start to the workers that this process holds sessions with."""
    reader = Reader(tx, guess := guess or Guess())
    while reader.heads and connected:
        walk = _Walk(tx, reader, Admission(reader.lease, reader.occupancy, connected))
        if not walk.placed:
            walk.advance_lines()
            break
        chosen = list({each.instance: each for each in walk.placed.values()}.values())
        attempts, stale = reader.details(list(walk.placed), chosen)
        if not stale:
            # Next time, about as many slots may have come free as these workers have.
            count = min(sum(each.slots for each in chosen), 4 * len(attempts), MAX_CLAIMS) + 1
            guess.fronts = dict.fromkeys(walk.advance_lines(), count)
            placed = list(zip(attempts, walk.placed.values(), strict=True))
            return _assign(tx, placed, guess.definitions, reader.lease.policy.retry_window)
        # A session that the store no longer names was replaced or given up, and must get nothing.
        connected = [each for each in connected if each.session not in stale]
    return []


class _Walk:
    """Merges the lines that can move, and places their attempts until nothing more fits. It only reads."""

    def __init__(self, tx: Tx, reader: Reader, admission: Admission) -> None:
        self.placed: dict[int, Worker] = {}
        self._tx, self._reader, self._admission, self._free = tx, reader, admission, admission.free_slots
        self._fronts: dict[Head, deque[int]] = {}
        self._next: list[
            tuple[int, int, int, Head]
        ] = []  # A heap: the first attempt that is left of each front.
        movable = self._movable(reader.heads)
        unread = next(movable, None)
        while len(self.placed) < MAX_CLAIMS and (unread or self._next):
            if not unread or (self._next and self._next[0][:3] < unread[:3]):
                self._place_next()
            elif room := self._room(unread.priority):
                self._read([unread, *islice(movable, room - 1)])
                unread = next(movable, None)
            else:
                unread = None

    def advance_lines(self) -> list[Head]:
        """Returns the new heads of those that were read and are not empty."""
        for head, front in self._fronts.items():
            if not front or front[0] != head.id:
                queues.advance(self._tx, head.line, front[0] if front else None)
        return [head._replace(id=front[0]) for head, front in self._fronts.items() if front]

    def _room(self, priority: int) -> int:
        return MAX_CLAIMS if priority == Priority.CHILD else min(self._free, MAX_CLAIMS)

    def _movable(self, page: list[Head]) -> Iterator[Head]:
        unserved: dict[str, None] = {}
        while True:
            for head in page:
                if not self._room(head.priority):
                    return
                place = self._admission.place(head.line)
                if isinstance(place, Worker):
                    yield head
                elif isinstance(place, NoWorker) and not head.line.needs:
                    unserved[head.line.selector] = None
            if len(page) < queues.PAGE:
                return
            page = queues.heads(self._tx, page[-1], list(unserved))

    def _read(self, heads: list[Head]) -> None:
        """One more of each line than can start, which will be its new head."""
        counts = {
            each: max(0, self._admission.room(each.line, self._room(each.priority))) + 1 for each in heads
        }
        for head, ids in zip(heads, self._reader.fronts(counts), strict=True):
            self._fronts[head] = deque(ids)
            if ids:
                heapq.heappush(self._next, (head.priority, head.rank, ids[0], head))

    def _place_next(self) -> None:
        priority, rank, attempt_id, head = heapq.heappop(self._next)
        if not isinstance(worker := self._admission.place(head.line), Worker):
            return
        self._admission.admit(head.line, worker)
        self._free -= priority != Priority.CHILD
        self.placed[attempt_id] = worker
        front = self._fronts[head]
        front.popleft()
        if front:
            heapq.heappush(self._next, (priority, rank, front[0], head))


def _assign(
    tx: Tx, placed: list[tuple[Attempt, Worker]], frozen: dict[str, bytes], retry_window: int
) -> list[Claim]:
    def task_or_fault(tx: Tx, attempt: Attempt) -> pb.Task | Exception:
        try:
            return tasks.build(
                tx, attempt, frozen[attempt.definition], tasks.will_retry(attempt, retry_window)
            )
        except OutageError:
            raise
        except Exception as error:  # noqa: BLE001 - one bad row must stop no other
            return error

    claims, alike = [], defaultdict(list)
    built = tx.together(partial(task_or_fault, attempt=attempt) for attempt, _ in placed)
    for (attempt, worker), task in zip(placed, built, strict=True):
        if isinstance(task, Exception):
            reason = f"its stored inputs cannot be read: {task}"
            lifecycle.finish(tx, attempt._replace(retry=""), State.FAILED, reason)
        else:
            claims.append(Claim(worker, task))
            alike[worker.instance, task.will_retry].append((attempt, worker))
    for (_, will_retry), group in alike.items():
        lifecycle.assign(tx, [attempt for attempt, _ in group], group[0][1], alerts_held=will_retry)
    return claims
