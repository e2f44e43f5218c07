"""The PostgreSQL connections that all the steps in one worker share.

What always holds:
- Borrowers plus idle connections never number more than `max_open`. Opening and closing are done
  only by a borrower, in its own place, so a connection that is on its way in or out is counted too.
- The counts change only in code that has no `await`, so a stop cannot come between two changes.
- Places are given in the order they were asked for, whatever the DSN.
- An idle connection is clean: it has no transaction, lock, setting or temporary table.
- In a worker of several processes each connection also holds a unit of their common cap. None stays idle
  while another process waits for one.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import NamedTuple

import psycopg

from dagu_common.clock import SECOND
from dagu_worker.errors import StepError
from dagu_worker.process_semaphore import POLL_SECONDS
from dagu_worker.steps.shared_objects import SharedObjects
from dagu_worker.steps.sql.postgres_connection import Connection
from dagu_worker.steps.sql.postgres_dsn import Dsn

_CHECK_SECONDS = 5
_RESET_SECONDS = 10


class _Idle(NamedTuple):
    connection: Connection
    expires_at: float


class Pool:
    def __init__(self, shared: SharedObjects) -> None:
        config, self._cap = shared.config, shared.connections
        self._max_open, self._max_idle = config.pool_max_open, config.pool_max_idle
        self._lifetime = config.pool_lifetime / SECOND or math.inf
        self._idle_time = config.pool_idle_time / SECOND or math.inf
        self._places = asyncio.Semaphore(self._max_open)
        self._borrowers = 0
        self._idle: list[_Idle] = []  # The longest idle comes first.
        self._returned = asyncio.Event()
        self._reaper = asyncio.create_task(self._reap())

    @property
    def full(self) -> bool:
        """Whether the next borrower will have to wait."""
        return self._places.locked()

    @asynccontextmanager
    async def borrow(self, dsn: Dsn) -> AsyncIterator[Connection]:
        async with self._place():
            connection = await self._obtain(dsn)
            stopped = False
            try:
                yield connection
            except asyncio.CancelledError:
                stopped = True
                raise
            finally:
                await self._take_back(connection, stopped=stopped)

    async def close(self) -> None:
        self._reaper.cancel()
        await asyncio.wait([self._reaper])
        idle, self._idle, self._max_idle = self._idle, [], 0
        await asyncio.gather(*(each.connection.close() for each in idle))

    @asynccontextmanager
    async def _place(self) -> AsyncIterator[None]:
        async with self._places:
            self._borrowers += 1
            try:
                yield
            finally:
                self._borrowers -= 1

    async def _obtain(self, dsn: Dsn) -> Connection:
        if own := self._idle_for(dsn):
            # The newest, so that the others can expire when fewer are needed.
            self._idle.remove(own[-1])
            connection, expires_at = own[-1]
            if await _keep_if(connection, time.monotonic() < expires_at, ["SELECT"], _CHECK_SECONDS):
                return connection
        elif self._borrowers + len(self._idle) > self._max_open:
            await self._idle.pop(0).connection.close()
        return await self._open(dsn)

    async def _open(self, dsn: Dsn) -> Connection:
        if not self._cap:
            return await Connection.open(dsn)
        with ExitStack() as unit:
            unit.callback(self._cap.release, await self._cap.acquire())
            connection = await Connection.open(dsn)
            connection.on_close = unit.pop_all().close
        return connection

    @property
    def _is_crowded(self) -> bool:
        return self._cap is not None and self._cap.is_awaited

    async def _take_back(self, connection: Connection, *, stopped: bool) -> None:
        # A busy connection needs a cancel request, which could arrive late and hit the next borrower.
        wanted = not stopped and not connection.busy and self._has_room_for(connection)
        reset = ["ROLLBACK", "DISCARD ALL"] if connection.in_transaction else ["DISCARD ALL"]
        if not await _keep_if(connection, wanted, reset, _RESET_SECONDS):
            return
        if not self._has_room_for(connection):  # Others came back during the reset.
            await connection.close()
            return
        expires_at = min(connection.opened_at + self._lifetime, time.monotonic() + self._idle_time)
        self._idle.append(_Idle(connection, expires_at))
        self._returned.set()

    def _has_room_for(self, connection: Connection) -> bool:
        young = time.monotonic() < connection.opened_at + self._lifetime
        return young and not self._is_crowded and len(self._idle_for(connection.dsn)) < self._max_idle

    def _idle_for(self, dsn: Dsn) -> list[_Idle]:
        return [each for each in self._idle if each.connection.dsn == dsn]

    async def _reap(self) -> None:
        while True:
            self._returned.clear()
            wait = min((each.expires_at for each in self._idle), default=math.inf) - time.monotonic()
            if self._idle and self._is_crowded:
                self._idle[0] = self._idle[0]._replace(expires_at=0)
                wait = 0
            elif self._idle and self._cap:
                wait = min(wait, 5 * POLL_SECONDS)
            if wait > 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(wait if wait < math.inf else None):
                        await self._returned.wait()
            else:
                await self._close_one_expired()

    async def _close_one_expired(self) -> None:
        async with self._place():
            if expired := [each for each in self._idle if each.expires_at <= time.monotonic()]:
                self._idle.remove(expired[0])
                await expired[0].connection.close()


async def _keep_if(connection: Connection, wanted: bool, statements: list[str], seconds: float) -> bool:
    """Close a connection unless it is wanted and runs these statements in time."""
    kept = False
    try:
        if wanted:
            with suppress(psycopg.Error, StepError, TimeoutError):
                async with asyncio.timeout(seconds):
                    for statement in statements:
                        await connection.execute(statement)
                kept = True
    finally:
        if not kept:
            await connection.close()
    return kept
