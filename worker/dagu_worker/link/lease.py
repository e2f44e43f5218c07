"""A worker's knowledge that its coordinator has not given it up.

The store fails a worker's runs only after a silence. So each heartbeat that is confirmed is a lease,
measured here from when it was sent. A worker that was frozen can know nothing until a later one is.

An attempt that must not run beside its own retry is bound to the lease, and ends a margin before it does.
"""

import asyncio
import math
import time
from typing import Protocol

_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # This one counts a machine's sleep too.
_STALL_SECONDS = 4.0  # Sooner than a successor with the same id can take the worker's place.
_TICKS = 4
_MARGIN_SECONDS = 3.0


def now() -> float:
    return time.clock_gettime(_CLOCK)


class Bound(Protocol):
    def extend(self, deadline: float) -> None:
        """If this process has not ended the steps by then, it is frozen, and another must."""

    def lapse(self) -> None: ...


class Lease:
    def __init__(self) -> None:
        self._length = math.inf  # As from a coordinator that grants none.
        self._renewed_at = self._thawed_at = -math.inf
        self._awake_at = now()
        self._is_waived = False
        self._bound: set[Bound] = set()
        self._changed = asyncio.Event()

    def grant(self, milliseconds: int, sent_at: float) -> None:
        self.enforce()
        self._length = milliseconds / 1000 or math.inf
        self.renew(sent_at)

    def renew(self, sent_at: float) -> None:
        self.enforce()  # A renewal that comes too late brings nothing back.
        self._renewed_at = max(self._renewed_at, sent_at)
        for bound in self._bound:
            bound.extend(self._last_moment)
        self._changed.set()

    def waive(self) -> None:
        """A worker that is shutting down waits for nobody."""
        self._is_waived = True
        self._changed.set()

    def bind(self, bound: Bound) -> None:
        self._bound.add(bound)
        bound.extend(self._last_moment)

    def release(self, bound: Bound) -> None:
        self._bound.discard(bound)

    def enforce(self) -> None:
        if self._bound and now() > self._ends_at:
            lapsed, self._bound = self._bound, set()
            for bound in lapsed:
                bound.lapse()

    async def valid(self) -> None:
        """Wait until a task may start."""
        while (self._is_in_doubt() or now() > self._ends_at) and not self._is_waived:
            await self._next_change()

    async def after_stall(self) -> None:
        """Wait until a command may start. Losing the coordinator is no reason to wait, but a freeze is."""
        while self._is_in_doubt() and not self._is_waived:
            await self._next_change()

    async def watch(self) -> None:
        while True:
            self._is_in_doubt()
            self.enforce()
            left = self._ends_at - now() if self._bound else math.inf
            await asyncio.sleep(min(self._longest_stall / _TICKS, left))

    @property
    def _margin(self) -> float:
        return min(_MARGIN_SECONDS, self._length / 4)

    @property
    def _ends_at(self) -> float:
        return math.inf if self._length == math.inf else self._renewed_at + self._length - self._margin

    @property
    def _last_moment(self) -> float:
        return self._ends_at + self._margin / 3

    @property
    def _longest_stall(self) -> float:
        return min(_STALL_SECONDS, self._length / 2)

    def _is_in_doubt(self) -> bool:
        before, self._awake_at = self._awake_at, now()
        if self._awake_at - before > self._longest_stall:
            self._thawed_at = self._awake_at
        return self._renewed_at < self._thawed_at and self._length < math.inf

    async def _next_change(self) -> None:
        self._changed.clear()
        await self._changed.wait()
