"""Many light workers in one process. Each has a real connection and session, and holds a run."""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from dagu_common.config import Config
from dagu_common.errors import DaguError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import PROTOCOL_VERSION
from dagu_worker.link.grpc_connection import RemoteCoordinator


class Member:
    def __init__(self, address: str, config: Config, name: str) -> None:
        self.dropped = False
        self.attempts: list[int] = []
        self._connection, self._name = RemoteCoordinator(address, config).connect(), name
        self._instance = os.urandom(16).hex()
        self._loops: list[asyncio.Task[None]] = []

    async def join(self) -> None:
        hello = pb.Hello(
            protocol_version=PROTOCOL_VERSION,
            store_id=await self._connection.identify(),
            worker_id=self._name,
            instance=self._instance,
            slots=1,
        )
        orders = await self._connection.hello(hello)
        self._take(orders)
        self._loops = [asyncio.create_task(each) for each in (self._listen(), self._beat(orders.welcome))]

    async def finish(self) -> None:
        done = pb.DAGRunStatus(state=pb.SUCCEEDED)
        reports = [pb.StatusReport(attempt_id=each, sequence=1, status=done) for each in self.attempts]
        if not self.dropped:
            await self._connection.report(pb.StatusBatch(instance=self._instance, reports=reports))

    async def leave(self) -> None:
        for loop in self._loops:
            loop.cancel()
        await asyncio.gather(*self._loops, return_exceptions=True)
        await self._connection.close()

    def _take(self, orders: pb.Orders) -> None:
        self.attempts += [task.attempt_id for task in orders.tasks]

    async def _listen(self) -> None:
        try:
            while True:
                self._take(await self._connection.receive())
        except DaguError:
            self.dropped = True

    async def _beat(self, welcome: pb.Welcome) -> None:
        while not self.dropped:
            await asyncio.sleep(welcome.heartbeat_ms / 1000)
            await self._connection.heartbeat(pb.Heartbeat(slots=1))


@asynccontextmanager
async def crowd(address: str, config: Config, count: int) -> AsyncIterator[list[Member]]:
    members = [Member(address, config, f"light-{index}") for index in range(count)]
    try:
        for member in members:
            await member.join()
        yield members
    finally:
        await asyncio.gather(*(member.leave() for member in members))
