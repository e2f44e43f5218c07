"""The directories that attempts run in on a remote worker. Each is new, and is used once.

Making or removing even an empty one can wait for the disk, and each waits for the other. So a
thread removes the used ones and makes the next ones ahead: many in a burst, and one when idle.
"""

import asyncio
import os
from contextlib import suppress

from dagu_common.errors import DaguError, explain
from dagu_worker.link.spool import Spool
from dagu_worker.removal import remove_tree

_ROUND_SECONDS = 0.05


class WorkDirs:
    def __init__(self, spool: Spool) -> None:
        self._spool = spool
        self._spare: list[str] = []
        self._used: list[str] = []
        self._tending: asyncio.Task[None] | None = None

    def take(self) -> str:
        # A cleaner of temporary files may have taken one that waited long.
        if self._spare and os.path.isdir(path := self._spare.pop()):
            return path
        path = self._spool.new_path("work")
        try:
            self._spool.restore()
            os.mkdir(path)
        except OSError as error:
            raise DaguError(f"cannot create the run's directory {explain(error)}") from None
        return path

    def discard(self, path: str) -> None:
        self._used.append(path)
        if not self._tending or self._tending.done():
            self._tending = asyncio.create_task(self._tend())

    async def close(self) -> None:
        if self._tending:
            await self._tending

    async def _tend(self) -> None:
        while self._used or len(self._spare) > 1:
            await asyncio.sleep(_ROUND_SECONDS)
            used, self._used = self._used, []
            wanted = max(1, 2 * (len(used) - 1))
            used += self._spare[wanted:]
            del self._spare[wanted:]
            fresh = [self._spool.new_path("work") for _ in range(wanted - len(self._spare))]
            await asyncio.to_thread(self._turn_over, fresh, used)

    def _turn_over(self, fresh: list[str], used: list[str]) -> None:
        with suppress(OSError):  # `take` meets the same error, and has a run to report it on.
            for path in fresh:
                os.mkdir(path)
                self._spare.append(path)
        for path in used:
            remove_tree(path)
