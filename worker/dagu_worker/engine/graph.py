"""Which steps may start, given how others ended. It does no I/O and reads no clock."""

from collections import deque
from collections.abc import Collection, Sequence
from enum import IntEnum


class Passage(IntEnum):
    """What a finished step means for those that depend on it. The greatest among dependencies wins."""

    OPEN = 0
    SKIP = 1
    BLOCK = 2
    WAIT = 3  # It has not finished, and will not in this attempt.


class Graph:
    """Steps are numbered. Those in `kept` have their result from an earlier attempt.

    A kept step is never started, but it still keeps the steps before it ahead of those after it.
    """

    def __init__(self, depends: Sequence[Sequence[int]], limit: int = 0, kept: Collection[int] = ()) -> None:
        self._limit = limit or len(depends)
        self._running = self._parked = 0
        self._kept = kept
        self._dependents: list[list[int]] = [[] for _ in depends]
        self._waiting = [0] * len(depends)
        self._passages = [Passage.OPEN] * len(depends)
        self._ready: deque[int] = deque()
        for step, others in enumerate(depends):
            for other in others:
                self._dependents[other].append(step)
            self._waiting[step] = len(others)
            if not others and step not in kept:
                self._ready.append(step)
        for step in kept:
            if not depends[step]:
                self._release(step, Passage.OPEN)

    @property
    def done(self) -> bool:
        return self.is_idle and not self._parked

    @property
    def is_idle(self) -> bool:
        """Whether every step that is left is parked, or is behind one that is."""
        return not self._ready and not self._running

    @property
    def has_ready(self) -> bool:
        return bool(self._ready)

    @property
    def has_room(self) -> bool:
        return self._running < self._limit

    @property
    def can_start(self) -> bool:
        return self.has_ready and self.has_room

    def start(self) -> tuple[int, Passage]:
        """A step whose dependencies have all finished, and what they mean for it."""
        self._running += 1
        step = self._ready.popleft()
        return step, self._passages[step]

    def finish(self, step: int, passage: Passage) -> None:
        self._running -= 1
        if self._dependents[step] and passage is not Passage.WAIT:
            self._release(step, passage)

    def park(self) -> None:
        """A step that only waits does not count against the limit."""
        self._running, self._parked = self._running - 1, self._parked + 1

    def unpark(self) -> None:
        self._running, self._parked = self._running + 1, self._parked - 1

    def _release(self, step: int, passage: Passage) -> None:
        ended = [(step, passage)]
        for step, passage in ended:
            for dependent in self._dependents[step]:
                self._passages[dependent] = max(self._passages[dependent], passage)
                self._waiting[dependent] -= 1
                if self._waiting[dependent]:
                    continue
                if dependent in self._kept:
                    ended.append((dependent, Passage.OPEN))
                else:
                    self._ready.append(dependent)


def upstream(depends: Sequence[Sequence[int]], step: int) -> list[int]:
    """Every step that `step` waits for, directly or not, nearest first."""
    order = list(depends[step])
    seen = set(order)
    for current in order:
        fresh = [other for other in depends[current] if other not in seen]
        seen.update(fresh)
        order += fresh
    return order
