"""A semaphore over the processes of one worker. Each unit is a locked byte, which a death frees."""

import asyncio
import fcntl
from contextlib import suppress

POLL_SECONDS = 0.02
_TURNSTILE = 0  # Held by the process that gets the next free unit, so that a busy one cannot starve it.


class ProcessSemaphore:
    def __init__(self, descriptor: int, units: int) -> None:
        """`descriptor` is a file that the processes have inherited."""
        self._descriptor, self._units = descriptor, range(1, units + 1)
        self._held: set[int] = set()
        self._turn = asyncio.Lock()

    @property
    def is_awaited(self) -> bool:
        if self._turn.locked() or not self._take(_TURNSTILE):
            return True
        self.release(_TURNSTILE)
        return False

    async def acquire(self) -> int:
        async with self._turn:
            while not self._take(_TURNSTILE):
                await asyncio.sleep(POLL_SECONDS)
            try:
                while not (unit := next(filter(self._take, self._units), None)):
                    await asyncio.sleep(POLL_SECONDS)
                return unit
            finally:
                self.release(_TURNSTILE)

    def release(self, unit: int) -> None:
        self._held.remove(unit)
        fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, unit)

    def _take(self, unit: int) -> bool:
        if unit not in self._held:  # A process would get its own lock again.
            with suppress(BlockingIOError, PermissionError):
                fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, unit)
                self._held.add(unit)
                return True
        return False
