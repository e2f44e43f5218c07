"""Getting commands to the right server: the only one, the sentinels' master, or the node that has the key.

A command is sent again only if it is known not to have run: nothing was sent, or the server turned it away.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from dagu_common.backoff import Backoff
from dagu_worker.errors import StepError
from dagu_worker.steps.redis.commands import Command, command
from dagu_worker.steps.redis.connection import Allowance, Connection
from dagu_worker.steps.redis.servers import Address, Refusal, Servers, UnreachableError

T = TypeVar("T")
_WAITS = Backoff(0.1, 2, 2)
_NOT_READY = ("LOADING", "TRYAGAIN", "CLUSTERDOWN", "MASTERDOWN")
_MAX_REDIRECTS = 16
_GREETING_SECONDS = 5


class Client:
    def __init__(self, servers: Servers, limit: int) -> None:
        self._servers, self._allowance = servers, Allowance(limit)
        self._connections: dict[Address, Connection] = {}
        self._latest: Connection | None = None
        self.is_cluster = servers.mode == "cluster"

    async def send(self, commands: Sequence[Command], to: Address | None = None) -> list[Any]:
        """Their replies. In a cluster they all go to one node."""
        return await self._retrying(partial(self._deliver, commands, to, self._allowance))

    async def ask(self, question: Command) -> Any:
        """A reply that is no part of the step's result."""
        [reply] = await self._retrying(partial(self._deliver, [question], None, None))
        if isinstance(reply, Refusal):
            raise StepError(f"{question.name} failed: {reply.text}")
        return reply

    async def masters(self) -> list[Address]:
        ranges = await self.ask(command("CLUSTER", "SLOTS"))
        return sorted({self._address(each[2][0].decode(), each[2][1]) for each in ranges})

    async def aclose(self) -> None:
        for connection in self._connections.values():
            await connection.disconnect(nowait=True)

    async def _retrying(self, work: Callable[[], Awaitable[T]]) -> T:
        for done in range(self._servers.retries):
            try:
                return await work()
            except UnreachableError:
                self._latest = None
                await self.aclose()
                await asyncio.sleep(_WAITS.delay(done))
        return await work()

    async def _deliver(
        self, commands: Sequence[Command], to: Address | None, allowance: Allowance | None
    ) -> list[Any]:
        connection = await (self._connected(to) if to else self._any())
        asking: list[Command] = []
        for _ in range(_MAX_REDIRECTS):
            replies = (await connection.exchange([*asking, *commands], allowance))[len(asking) :]
            refusal = _turned_away(commands, replies)
            if refusal and refusal.code in _NOT_READY:
                raise UnreachableError(f"{connection.address} is not ready: {refusal.text}")
            if not (refusal and self.is_cluster and refusal.code in ("MOVED", "ASK")):
                return replies
            host, _, port = refusal.text.rpartition(" ")[2].rpartition(":")
            connection = await self._connected(self._address(host, int(port)))
            asking = [command("ASKING")] * (refusal.code == "ASK")
        raise StepError("no node of the cluster took the command; a transaction's keys must be in one slot")

    def _address(self, host: str, port: int) -> Address:
        """A node leaves the host out to mean its own."""
        return Address(
            host or (self._latest.address if self._latest else self._servers.addresses[0]).host, port
        )

    async def _any(self) -> Connection:
        if self._latest and self._latest.is_connected:
            return self._latest
        faults = []
        for address in self._servers.addresses:
            try:
                is_sentinel = self._servers.mode == "sentinel"
                return await (self._master_by(address) if is_sentinel else self._connected(address))
            except UnreachableError as error:
                faults.append(str(error))
        raise UnreachableError("; ".join(dict.fromkeys(faults)))

    async def _master_by(self, sentinel: Address) -> Connection:
        """A sentinel may have the data's password, or none. It may also be behind, so the master is asked."""
        name = self._servers.master
        question = command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)
        connection = Connection(sentinel, self._servers.tls)
        try:
            *_, found = await _greet(connection, [*self._servers.login(), question])
        finally:
            await connection.disconnect(nowait=True)
        if not isinstance(found, list):
            fault = f"answered {found.text}" if isinstance(found, Refusal) else f'knows no master "{name}"'
            raise UnreachableError(f"the sentinel {sentinel} {fault}")
        master = await self._connected(Address(found[0].decode(), int(found[1])))
        [role] = await _greet(master, [command("ROLE")])
        if isinstance(role, list) and role[0] != b"master":
            raise UnreachableError(f'{master.address} is no longer the master "{name}"')
        return master

    async def _connected(self, address: Address) -> Connection:
        if address not in self._connections:
            self._connections[address] = Connection(address, self._servers.tls)
        connection, db = self._connections[address], self._servers.db
        if not connection.is_connected:
            greetings = [*self._servers.login(), *[command("SELECT", str(db))] * bool(db)]
            # The PING finds a server that hangs up at once, while no command's fate is in doubt.
            for reply in (await _greet(connection, [*greetings, command("PING")]))[: len(greetings)]:
                if isinstance(reply, Refusal):
                    await connection.disconnect(nowait=True)
                    raise StepError(f"{address} refused the connection: {reply.text}")
        self._latest = connection
        return connection


async def _greet(connection: Connection, greetings: Sequence[Command]) -> list[Any]:
    try:
        async with asyncio.timeout(_GREETING_SECONDS):
            return await connection.open(greetings)
    except TimeoutError:
        raise UnreachableError(f"{connection.address} did not answer within {_GREETING_SECONDS}s") from None


def _turned_away(commands: Sequence[Command], replies: Sequence[Any]) -> Refusal | None:
    """The first refusal, if none of the commands ran."""
    refusals = [each for each in replies if isinstance(each, Refusal)]
    is_aborted = commands[-1].name == "EXEC" and isinstance(replies[-1], Refusal)
    return refusals[0] if is_aborted or len(refusals) == len(replies) else None
