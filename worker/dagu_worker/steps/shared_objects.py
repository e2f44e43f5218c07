"""Objects that all the steps in one process share, such as a connection pool."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from dagu_common.config import Config
from dagu_worker.process_semaphore import ProcessSemaphore


class Closable(Protocol):
    async def close(self) -> None: ...


C = TypeVar("C", bound=Closable)


class SharedObjects:
    """They are `lasting` in a process that outlives its runs.

    In a worker of several processes, `connections` is the cap on PostgreSQL connections that they share.
    """

    def __init__(self, config: Config, *, lasting: bool, connections: ProcessSemaphore | None) -> None:
        self.config, self.lasting, self.connections = config, lasting, connections
        self._made: dict[Callable[[SharedObjects], Any], Any] = {}

    def get(self, make: Callable[["SharedObjects"], C]) -> C:
        """The one object of its kind, made when it is first asked for."""
        if make not in self._made:
            self._made[make] = make(self)
        made: C = self._made[make]
        return made

    async def close(self) -> None:
        for made in self._made.values():
            await made.close()
