"""A worker's knowledge that its coordinator has not given it up.

The store fails a worker's runs only after a silence. So each heartbeat that is confirmed is a lease,
measured here from when it was sent. A worker that was frozen can know nothing until a later one is.
"""

import asyncio
import math
import time

_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # This one counts a machine's sleep too.
_STALL_SECONDS = 4.0  # Sooner than a successor with the same id can take the worker's place.
_TICKS = 4


def now() -> float:
    return time.clock_gettime(_CLOCK)


class Lease:
    def __init__(self) -> None:
        self._length = math.inf  # As from a coordinator that grants none.
        self._renewed_at = self._thawed_at = -math.inf
        self._awake_at = now()
        self._changed = asyncio.Event()

    def grant(self, milliseconds: int, sent_at: float) -> None:
        self._length = milliseconds / 1000 or math.inf
        self.renew(sent_at)

    def renew(self, sent_at: float) -> None:
        self._renewed_at = max(self._renewed_at, sent_at)
        self._changed.set()

    def waive(self) -> None:
        """A worker that is shutting down waits for nobody."""
        self.grant(0, now())

    async def valid(self) -> None:
        """Wait until a task may start."""
        while self._is_in_doubt() or now() > self._renewed_at + self._length:
            await self._next_change()

    async def after_stall(self) -> None:
        """Wait until a step may start. Losing the coordinator is no reason to wait, but a freeze is."""
        while self._is_in_doubt():
            await self._next_change()

    async def watch_for_stalls(self) -> None:
        while True:
            self._is_in_doubt()
            await asyncio.sleep(self._longest_stall / _TICKS)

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
