"""One PostgreSQL connection, driven through libpq's non-blocking calls.

psycopg's cursors either hold a whole result in memory or must know beforehand that a statement
returns rows. A step's statement may be anything, and its values are wanted as the server spells them.
"""

import asyncio
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import psycopg
from psycopg.pq import DiagnosticField, ExecStatus, TransactionStatus
from psycopg.pq.abc import PGresult

from dagu_common.json_text import as_text
from dagu_common.text import from_bytes, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.steps.sql.postgres_dsn import Dsn

COPYING = (ExecStatus.COPY_IN, ExecStatus.COPY_OUT, ExecStatus.COPY_BOTH)
_CANCEL_SECONDS = 5
_GOODBYE_SECONDS = 2
_UNKNOWN, _BOOL, _INT8, _INT4, _NUMERIC = 0, 16, 20, 23, 1700


class ServerError(StepError):
    """The server refused a statement."""

    def __init__(self, result: PGresult) -> None:
        def field(name: DiagnosticField) -> str:
            return from_bytes(result.error_field(name) or b"")

        self.code = field(DiagnosticField.SQLSTATE)
        self.position = int(field(DiagnosticField.STATEMENT_POSITION) or 0)
        self.context = field(DiagnosticField.CONTEXT)
        parts = (
            field(DiagnosticField.MESSAGE_PRIMARY) or " ".join(from_bytes(result.error_message).split()),
            field(DiagnosticField.MESSAGE_DETAIL).rstrip("."),
            field(DiagnosticField.MESSAGE_HINT).rstrip("."),
        )
        super().__init__("; ".join(filter(None, parts)) + (f" (SQLSTATE {self.code})" if self.code else ""))


class Connection:
    def __init__(self, dsn: Dsn, driver: psycopg.AsyncConnection[Any]) -> None:
        self.dsn, self.opened_at = dsn, time.monotonic()
        self.on_notice: Callable[[str], None] | None = None
        self.on_close: Callable[[], None] = lambda: None
        self._driver, self._pq = driver, driver.pgconn
        driver.add_notice_handler(self._notice)

    @classmethod
    async def open(cls, dsn: Dsn) -> Self:
        try:
            return cls(dsn, await psycopg.AsyncConnection.connect(dsn.conninfo, autocommit=True))
        except (psycopg.Error, UnicodeError) as error:
            reason = " ".join(str(error).removeprefix("connection failed: ").split())
            raise StepError(f"cannot connect to PostgreSQL: {dsn.scrub(reason)}") from None

    @property
    def busy(self) -> bool:
        return self._pq.transaction_status == TransactionStatus.ACTIVE

    @property
    def in_transaction(self) -> bool:
        return self._pq.transaction_status in (TransactionStatus.INTRANS, TransactionStatus.INERROR)

    def setting(self, name: str) -> str:
        """One of the few that the server reports whenever they change."""
        return from_bytes(self._pq.parameter_status(name.encode()) or b"")

    async def send(self, text: str, values: Sequence[Any] = (), *, chunk_rows: int = 0) -> None:
        """Start one statement. The server refuses a text that holds two."""
        data = [None if value is None else to_bytes(as_text(value)) for value in values]
        if any(each and b"\0" in each for each in data):  # libpq would cut the value short there.
            raise StepError("a value holds a NUL, which PostgreSQL cannot store in text")
        self._pq.send_query_params(to_bytes(text), data, [_type_of(value) for value in values])
        if chunk_rows and psycopg.capabilities.has_stream_chunked():
            self._pq.set_chunked_rows_mode(chunk_rows)
        elif chunk_rows:
            self._pq.set_single_row_mode()
        await self._flush()

    async def receive(self) -> PGresult | None:
        """The next part of the answer, or None after the last."""
        result = await self._next()
        if result and result.status == ExecStatus.FATAL_ERROR:
            with suppress(psycopg.OperationalError):  # The error says more than the hang-up after it.
                await self._drain()
            raise ServerError(result)
        return result

    async def execute(self, text: str, values: Sequence[Any] = ()) -> PGresult:
        """Run a statement whose result is small."""
        await self.send(text, values)
        return await self._outcome()

    async def select(self, text: str, *values: Any) -> list[list[str]]:
        result = await self.execute(text, values)
        return [
            [from_bytes(result.get_value(row, column) or b"") for column in range(result.nfields)]
            for row in range(result.ntuples)
        ]

    async def copy_in(self, text: str, data: bytes) -> PGresult:
        await self.send(text)
        await self.receive()
        while not self._pq.put_copy_data(data):
            await self._flush()
        while not self._pq.put_copy_end():
            await self._flush()
        await self._flush()
        return await self._outcome()

    async def close(self) -> None:
        """Cancel what is running, hang up, and wait until the server has let go of its end.

        The backend keeps the socket open until it exits, so from then on the server no longer counts it.
        """
        try:
            with suppress(psycopg.Error, OSError):
                async with asyncio.timeout(_CANCEL_SECONDS):
                    await self._cancel()
            with suppress(psycopg.Error, OSError), socket.socket(fileno=os.dup(self._pq.socket)) as last:
                last.setblocking(False)
                self._pq.finish()
                last.shutdown(socket.SHUT_WR)
                async with asyncio.timeout(_GOODBYE_SECONDS):
                    while await asyncio.get_running_loop().sock_recv(last, 1 << 16):
                        await asyncio.sleep(0)
        finally:
            self._pq.finish()
            self.on_close()

    async def _cancel(self) -> None:
        """A request that arrives before the statement has started is ignored, so it is repeated."""
        while self.busy:
            await self._driver.cancel_safe()
            with suppress(TimeoutError):
                async with asyncio.timeout(0.5):
                    await self._drain()
                return

    async def _outcome(self) -> PGresult:
        result = await self.receive()
        while await self.receive():
            pass
        assert result
        return result

    async def _drain(self) -> None:
        while (result := await self._next()) and result.status not in COPYING:
            await asyncio.sleep(0)

    async def _next(self) -> PGresult | None:
        while self._pq.is_busy():
            await self._exchange(writing=False)
        return self._pq.get_result()

    async def _flush(self) -> None:
        while self._pq.flush():
            await self._exchange(writing=True)

    async def _exchange(self, *, writing: bool) -> None:
        """Reads even while writing, or the server could block on its notices and stop reading."""
        loop, descriptor, ready = asyncio.get_running_loop(), self._pq.socket, asyncio.Event()
        loop.add_reader(descriptor, ready.set)
        if writing:
            loop.add_writer(descriptor, ready.set)
        try:
            await ready.wait()
        finally:
            loop.remove_reader(descriptor)
            loop.remove_writer(descriptor)
        self._pq.consume_input()

    def _notice(self, notice: psycopg.errors.Diagnostic) -> None:
        if self.on_notice:
            self.on_notice(self.dsn.scrub(f"{notice.severity}: {notice.message_primary}"))


def _type_of(value: Any) -> int:
    """The type that the same value has as a literal. Text takes its type from where it stands."""
    if isinstance(value, bool):
        return _BOOL
    if isinstance(value, int) and abs(value) < 1 << 63:
        return _INT4 if abs(value) < 1 << 31 else _INT8
    return _NUMERIC if isinstance(value, int | float) else _UNKNOWN
