"""Starting a burst of attempts a group at a time.

Started all at once, they would also end at once, and the worker would stand idle while the
coordinator replaced them. In groups, one is being reported while the next starts.
"""

import asyncio
from collections import deque

_GROUP = 16
_TURNS = 5  # Of the event loop: enough for a short step to be reaped and reported.


class StartBatcher:
    def __init__(self) -> None:
        self._started = 0
        self._waiting: deque[asyncio.Future[None]] = deque()

    async def turn(self) -> None:
        if self._started >= _GROUP:
            self._waiting.append(asyncio.get_running_loop().create_future())
            await self._waiting[-1]
            return
        if not self._started:
            self._next_group_after(_TURNS)
        self._started += 1

    def _next_group_after(self, turns: int) -> None:
        if turns:
            asyncio.get_running_loop().call_soon(self._next_group_after, turns - 1)
            return
        self._started = min(len(self._waiting), _GROUP)
        for _ in range(self._started):
            if not (waiter := self._waiting.popleft()).done():
                waiter.set_result(None)
        if self._started:
            self._next_group_after(_TURNS)
