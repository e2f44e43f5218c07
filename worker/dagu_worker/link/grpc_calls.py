"""gRPC calls that end in an answer or in one of our errors, whatever lies between the two ends."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import grpc

from dagu_common.errors import InvalidError, UnavailableError
from dagu_common.protocol.connection import STREAM_BYTES, RefusedError

ANSWER_SECONDS = 15
_IDLE_SECONDS = 30  # Proxies end a silent stream after a minute.
_FRAMING_BYTES = 5
_REFUSALS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.FAILED_PRECONDITION)


class BatchStream:
    """Batches and their answers, on a stream that is replaced before a proxy would find it too long."""

    def __init__(self, open_call: Callable[[], Any]) -> None:
        self._open_call = open_call
        self._call: Any = None
        self._sent, self._used_at = 0, 0.0

    async def ask(self, batch: Any) -> Any:
        size = batch.ByteSize() + _FRAMING_BYTES
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                if self._sent + size <= STREAM_BYTES and time.monotonic() - self._used_at < _IDLE_SECONDS:
                    with suppress(UnavailableError):  # It may be only this stream that has gone.
                        return await self._send(batch, size)
                if self._call:
                    self._call.cancel()
                with translated():
                    self._call, self._sent = self._open_call(), 0
                return await self._send(batch, size)
        except TimeoutError:
            raise UnavailableError(
                f"the coordinator acknowledged nothing for {ANSWER_SECONDS} seconds"
            ) from None

    async def _send(self, batch: Any, size: int) -> Any:
        self._sent, self._used_at = self._sent + size, time.monotonic()
        return await exchange(self._call, batch)


async def exchange(call: Any, request: object) -> Any:
    with translated():
        if request is not None and not call.done():
            await call.write(request)
        reply = await call.read()
    if reply is grpc.aio.EOF:
        raise UnavailableError("the coordinator closed the session")
    return reply


@contextmanager
def translated(explain: Callable[[str], str] = str) -> Iterator[None]:
    try:
        yield
    except grpc.aio.AioRpcError as error:
        details = error.details() or error.code().name
        if error.code() in _REFUSALS:
            raise RefusedError(details) from None
        if error.code() == grpc.StatusCode.INVALID_ARGUMENT:
            raise InvalidError(details) from None
        # INTERNAL is what a write to a dead stream gives.
        if error.code() == grpc.StatusCode.INTERNAL or details.startswith("Stream removed"):
            raise UnavailableError(f"the connection broke ({details})") from None
        raise UnavailableError(explain(details)) from None
    except (asyncio.InvalidStateError, grpc.aio.BaseError):
        raise UnavailableError("the connection was closed") from None
    except asyncio.CancelledError:
        # gRPC also raises this in a caller whose channel was closed under it.
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        raise UnavailableError("the connection was closed") from None
