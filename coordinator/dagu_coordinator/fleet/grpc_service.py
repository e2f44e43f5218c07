"""The gRPC methods: they check the token, call the session manager, and turn its errors into status codes."""

import asyncio
import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any
from weakref import WeakSet

import grpc

from dagu_common import logfmt
from dagu_common.errors import DaguError, UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import PROTOCOL_VERSION, STORE_METADATA, RefusedError, authorization
from dagu_common.text import shorten
from dagu_coordinator.fleet.session import Session as WorkerSession
from dagu_coordinator.fleet.session_manager import SessionManager
from dagu_coordinator.fleet.worker_calls import WorkerCalls

Context = grpc.aio.ServicerContext[Any, Any]


class CoordinatorService:
    def __init__(self, manager: SessionManager, calls: WorkerCalls, token: str) -> None:
        self._manager, self._answers = manager, calls
        self._authorization = authorization(token).encode()
        self._calls: WeakSet[asyncio.Task[Any]] = WeakSet()

    async def see_out(self) -> None:
        """Calls outlive a stopped server, and gRPC prints a traceback for each that outlives the loop."""
        if calls := set(self._calls):
            await asyncio.wait(calls, timeout=2)

    async def Identify(self, request: pb.IdentifyRequest, context: Context) -> pb.Identity:
        async with self._guarded(context):
            self._manager.check_store()
            return pb.Identity(store_id=self._manager.store_id, protocol_version=PROTOCOL_VERSION)

    async def Session(self, requests: object, context: Context) -> None:
        async with self._guarded(context):
            first = await context.read()
            if first is grpc.aio.EOF or not first.HasField("hello"):
                raise RefusedError("a session starts with a hello")
            session, welcome = await self._manager.open(first.hello, local=False)
            listener = asyncio.create_task(self._listen(session, context))
            try:
                await context.write(welcome)
                while True:
                    await context.write(await session.next_orders())
            finally:
                listener.cancel()
                self._manager.close(session)
                logfmt.info("Worker disconnected", worker_id=session.worker.worker_id)

    async def ReportStatus(self, requests: object, context: Context) -> None:
        async with self._guarded(context):
            while (batch := await context.read()) is not grpc.aio.EOF:
                await context.write(await self._answers.report(batch))

    async def StreamLogs(self, requests: object, context: Context) -> None:
        async with self._guarded(context):
            while (batch := await context.read()) is not grpc.aio.EOF:
                await context.write(await self._answers.ship(batch))

    async def StartChild(self, request: pb.ChildRequest, context: Context) -> pb.ChildRun:
        async with self._guarded(context):
            return await self._answers.start_child(request)

    async def AwaitChild(self, request: pb.ChildHandle, context: Context) -> pb.ChildRun:
        async with self._guarded(context):
            return await self._answers.await_child(request)

    async def StopChild(self, request: pb.ChildHandle, context: Context) -> pb.ChildRun:
        async with self._guarded(context):
            return await self._answers.stop_child(request)

    async def Upload(self, request: pb.Piece, context: Context) -> pb.Piece:
        async with self._guarded(context):
            await self._answers.transfers.upload(request)
            return pb.Piece()

    async def Download(self, request: pb.DownloadRequest, context: Context) -> pb.Piece:
        async with self._guarded(context):
            return await self._answers.transfers.download(request)

    async def PutBlob(self, request: pb.BlobRequest, context: Context) -> pb.BlobReply:
        async with self._guarded(context):
            return await self._answers.blobs.put(request)

    async def GetBlob(self, request: pb.BlobRequest, context: Context) -> pb.BlobReply:
        async with self._guarded(context):
            return await self._answers.blobs.get(request)

    async def UseState(self, request: pb.StateRequest, context: Context) -> pb.StateReply:
        async with self._guarded(context):
            return await self._answers.use_state(request)

    async def Claim(self, request: pb.ClaimRequest, context: Context) -> pb.ClaimReply:
        async with self._guarded(context):
            return await self._answers.claims.answer(request)

    async def Ask(self, request: pb.AskRequest, context: Context) -> pb.AskReply:
        async with self._guarded(context):
            return await self._answers.ask(request)

    async def _listen(self, session: WorkerSession, context: Context) -> None:
        try:
            while (message := await context.read()) is not grpc.aio.EOF:
                await self._manager.heartbeat(session, message.heartbeat)
        except (DaguError, grpc.aio.BaseError):
            pass  # The worker will say hello again, which settles whatever was lost here.
        finally:
            self._manager.close(session)

    @asynccontextmanager
    async def _guarded(self, context: Context) -> AsyncIterator[None]:
        if call := asyncio.current_task():
            self._calls.add(call)
        metadata = {key: str(value) for key, value in context.invocation_metadata() or ()}
        given = metadata.get("authorization", "").encode()
        if self._authorization and not hmac.compare_digest(given, self._authorization):
            await context.abort(
                grpc.StatusCode.UNAUTHENTICATED, "the peer token is missing or wrong; set peer.token"
            )
        if metadata.get(STORE_METADATA, self._manager.store_id) != self._manager.store_id:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "this coordinator serves another store")
        try:
            yield
        except RefusedError as error:
            await context.abort(grpc.StatusCode.FAILED_PRECONDITION, _details(error))
        except UnavailableError as error:
            await context.abort(grpc.StatusCode.UNAVAILABLE, _details(error))
        except DaguError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, _details(error))
        except grpc.aio.BaseError:
            raise asyncio.CancelledError from None  # The worker went away in the middle of a write.
        except Exception as error:  # noqa: BLE001 - the worker must learn that repeating this cannot help
            logfmt.bug("A worker's call raised an unexpected error")
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"internal error: {type(error).__name__}")


def _details(error: DaguError) -> str:
    """gRPC sends this in a header, of 8 KiB at most, in which one byte may take three."""
    return shorten(str(error), 2000)
