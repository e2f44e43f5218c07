"""Giving queued attempts to workers, first come first served among those that can start.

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
from dagu_coordinator.store import definitions, lease, lifecycle, queues, records, workers
from dagu_coordinator.store.queues import Head
from dagu_coordinator.store.records import Attempt, Priority
from dagu_coordinator.store.transaction import OutageError, Tx
from dagu_coordinator.store.workers import Worker

MAX_CLAIMS = 256  # In one transaction.


class Claim(NamedTuple):
    worker: Worker
    task: pb.Task


def claim(tx: Tx, connected: Sequence[Worker]) -> list[Claim]:
    """Assign what can start to the workers that this process holds sessions with."""
    heads, held, occupancy = tx.together([queues.heads, lease.read, queues.occupancy])
    while heads and connected:
        walk = _Walk(tx, Admission(held, occupancy, connected), heads)
        ids, chosen = list(walk.placed), list({each.instance: each for each in walk.placed.values()}.values())
        if not ids:
            walk.advance_lines()
            break
        attempts, frozen, *current = tx.together(
            [
                partial(records.by_ids, ids=ids),
                partial(definitions.of_attempts, ids=ids),
                *(partial(workers.holds_session, worker=each) for each in chosen),
            ]
        )
        if all(current):
            walk.advance_lines()
            return _assign(
                tx, [(attempts[id], walk.placed[id]) for id in ids], frozen, held.policy.retry_window
            )
        # A session that the store no longer names was replaced or given up, and must get nothing.
        stale = {each.session for each, holds in zip(chosen, current, strict=True) if not holds}
        connected = [each for each in connected if each.session not in stale]
    return []


class _Walk:
    """Merges the lines that can move, and places their attempts until nothing more fits. It only reads."""

    def __init__(self, tx: Tx, admission: Admission, first_page: list[Head]) -> None:
        self.placed: dict[int, Worker] = {}
        self._tx, self._admission, self._free = tx, admission, admission.free_slots
        self._fronts: dict[Head, deque[int]] = {}
        self._next: list[tuple[int, int, Head]] = []  # A heap: the first attempt that is left of each front.
        movable = self._movable(first_page)
        unread = next(movable, None)
        while len(self.placed) < MAX_CLAIMS and (unread or self._next):
            if not unread or (self._next and self._next[0][:2] < unread[:2]):
                self._place_next()
            elif room := self._room(unread.priority):
                self._read([unread, *islice(movable, room - 1)])
                unread = next(movable, None)
            else:
                unread = None

    def advance_lines(self) -> None:
        for head, front in self._fronts.items():
            if not front or front[0] != head.id:
                queues.advance(self._tx, head.line, front[0] if front else None)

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
                elif isinstance(place, NoWorker):
                    unserved[head.line.selector] = None
            if len(page) < queues.PAGE:
                return
            page = queues.heads(self._tx, page[-1], list(unserved))

    def _read(self, heads: list[Head]) -> None:
        """One more of each line than can start, which will be its new head."""
        counts = [max(0, self._admission.room(each.line, self._room(each.priority))) + 1 for each in heads]
        readers = (partial(queues.front, head=h, count=count) for h, count in zip(heads, counts, strict=True))
        for head, ids in zip(heads, self._tx.together(readers), strict=True):
            self._fronts[head] = deque(ids)
            if ids:
                heapq.heappush(self._next, (head.priority, ids[0], head))

    def _place_next(self) -> None:
        priority, attempt_id, head = heapq.heappop(self._next)
        if not isinstance(worker := self._admission.place(head.line), Worker):
            return
        self._admission.admit(head.line, worker)
        self._free -= priority != Priority.CHILD
        self.placed[attempt_id] = worker
        front = self._fronts[head]
        front.popleft()
        if front:
            heapq.heappush(self._next, (priority, front[0], head))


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
