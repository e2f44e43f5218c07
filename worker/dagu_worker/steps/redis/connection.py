"""One connection to one server. Importing this imports the library.

The library's clients are not used: they rewrite replies, read them without a limit, and send a command
again when its reply was lost.
"""

import ssl
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from redis._parsers import _AsyncRESP2Parser
from redis.asyncio.connection import Connection as LibraryConnection
from redis.exceptions import RedisError, ResponseError

from dagu_common.text import format_size, shorten, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.steps.redis.commands import Command
from dagu_worker.steps.redis.servers import Address, Refusal, UnreachableError
from dagu_worker.steps.tls_client import root_cause

_CONNECT_SECONDS = 5


@dataclass
class Allowance:
    """The bytes that all of a step's replies may take."""

    limit: int
    used: int = 0

    def spend(self, size: int) -> None:
        self.used += size
        if self.used > self.limit:
            raise StepError(
                f"the command ran, but its result is larger than max_result_size ({format_size(self.limit)})"
            )


class _Parser(_AsyncRESP2Parser):
    allowance: Allowance | None = None

    @classmethod
    def parse_error(cls, response: str) -> ResponseError:
        """Keep the server's own words, and the connection."""
        return ResponseError(response)

    async def _read(self, length: int) -> bytes:
        if self.allowance:
            self.allowance.spend(length)
        return await super()._read(length)

    async def _readline(self) -> bytes:
        line = await super()._readline()
        if self.allowance and not line.startswith(b"-"):
            self.allowance.spend(len(line))
        return line


class Connection(LibraryConnection):
    def __init__(self, address: Address, tls: ssl.SSLContext | None) -> None:
        super().__init__(
            host=address.host,
            port=address.port,
            socket_timeout=None,
            socket_connect_timeout=_CONNECT_SECONDS,
            socket_keepalive=True,
            parser_class=_Parser,
            protocol=2,
            driver_info=None,
        )
        self.address, self._tls = address, tls

    def _connection_arguments(self) -> Mapping[str, Any]:
        """The library's own TLS would load the authorities on the event loop."""
        return {**super()._connection_arguments(), "ssl": self._tls}

    async def open(self, greetings: Sequence[Command]) -> list[Any]:
        """Connect, and send commands that change no data."""
        try:
            await self.connect_check_health()
            return await self._exchange(greetings, None)
        except (RedisError, OSError) as error:
            raise UnreachableError(f"cannot connect to {self.address}: {_cause(error)}") from None

    async def exchange(self, commands: Sequence[Command], allowance: Allowance | None = None) -> list[Any]:
        try:
            return await self._exchange(commands, allowance)
        except (RedisError, OSError) as error:
            raise StepError(
                f"the connection to {self.address} was lost, so whether the command ran is unknown: "
                f"{_cause(error)}"
            ) from None

    async def _exchange(self, commands: Sequence[Command], allowance: Allowance | None) -> list[Any]:
        assert isinstance(self._parser, _Parser)
        self._parser.allowance = allowance
        await self.send_packed_command(
            self.pack_commands([[*map(to_bytes, each.words)] for each in commands])
        )
        return [await self._reply() for _ in commands]

    async def _reply(self) -> Any:
        try:
            return _with_refusals(await self.read_response(disable_decoding=True))
        except ResponseError as error:
            return Refusal(str(error))


def _with_refusals(reply: Any) -> Any:
    """A transaction's reply holds the errors of its commands."""
    if isinstance(reply, list) and any(isinstance(each, ResponseError | list) for each in reply):
        return [_with_refusals(each) for each in reply]
    return Refusal(str(reply)) if isinstance(reply, ResponseError) else reply


def _cause(error: Exception) -> str:
    if "Protocol Error" in str(error):
        return "it does not answer as Redis does"
    return "timed out" if type(error).__name__ == "TimeoutError" else shorten(root_cause(error), 300)
