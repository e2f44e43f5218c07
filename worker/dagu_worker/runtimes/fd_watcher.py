"""Calling back when descriptors are readable.

The event loop can do this itself, but its bookkeeping for a step's three descriptors costs as
much as starting the process. On Linux they go into one epoll object, which the loop watches.
"""

import asyncio
import select
from collections.abc import Callable


class FdWatcher:
    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self._callbacks: dict[int, Callable[[], object]] = {}
        self._epoll = select.epoll() if hasattr(select, "epoll") else None
        if self._epoll:
            self.loop.add_reader(self._epoll, self._dispatch, self._epoll)

    def add(self, fd: int, callback: Callable[[], object]) -> None:
        if self._epoll:
            self._epoll.register(fd, select.EPOLLIN)
            self._callbacks[fd] = callback
        else:
            self.loop.add_reader(fd, callback)

    def remove(self, fd: int) -> None:
        if self._epoll:
            self._epoll.unregister(fd)
            del self._callbacks[fd]
        else:
            self.loop.remove_reader(fd)

    def close(self) -> None:
        if self._epoll:
            self.loop.remove_reader(self._epoll)
            self._epoll.close()

    def _dispatch(self, epoll: "select.epoll") -> None:
        """A callback may remove its own descriptor, and no other."""
        for fd, _ in epoll.poll(0, 128):
            self._callbacks[fd]()
