"""What a worker asks for apart from its session. Each call stands alone, so any coordinator can answer it."""

import asyncio
import time

from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import INLINE_BYTES
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.fleet import log_intake, question_calls, state_calls, status_intake
from dagu_coordinator.fleet.blob_calls import BlobCalls
from dagu_coordinator.fleet.claim_calls import ClaimCalls
from dagu_coordinator.fleet.transfers import Transfers
from dagu_coordinator.runs.children import Children
from dagu_coordinator.runs.dependencies import Dependencies
from dagu_coordinator.store.blobs.blob_store import BlobStore
from dagu_coordinator.store.logs import LiveLogs
from dagu_coordinator.store.store import Store

_LOG_FAULT_SECONDS = 5


class WorkerCalls:
    def __init__(
        self, catalog: Catalog, store: Store, logs: LiveLogs, blobs: BlobStore, dependencies: Dependencies
    ) -> None:
        self.children, self.transfers = Children(catalog, store, dependencies), Transfers(store)
        self.blobs = BlobCalls(catalog.config, store, blobs)
        self.claims = ClaimCalls(catalog.config, store)
        self._store, self._logs = store, logs
        self._log_fault = 0.0, ""

    @property
    def log_fault(self) -> str:
        """Why logs cannot be stored, for as long as workers keep trying in vain."""
        when, error = self._log_fault
        return error if time.monotonic() - when < _LOG_FAULT_SECONDS else ""

    async def report(self, batch: pb.StatusBatch) -> pb.StatusAcks:
        if (whole := await self.transfers.uploaded(batch)) is None:
            return pb.StatusAcks()
        fenced = await status_intake.store_batch(self._store, whole)
        await self.transfers.forget(batch)
        return pb.StatusAcks(fenced=fenced, complete=bool(batch.changes or batch.upload))

    async def ship(self, batch: pb.LogBatch) -> pb.LogAcks:
        acks = await asyncio.to_thread(log_intake.store_batch, self._store, self._logs, batch)
        if error := next((ack.error for ack in acks.acks if ack.error), ""):
            self._log_fault = time.monotonic(), error
        return acks

    async def start_child(self, request: pb.ChildRequest) -> pb.ChildRun:
        if (whole := await self.transfers.uploaded(request)) is None:
            raise UnavailableError("the uploaded request is not here")
        child = await self.children.start(whole)
        await self.transfers.forget(request)
        return _announced(child, request.downloads)

    async def await_child(self, handle: pb.ChildHandle) -> pb.ChildRun:
        return _announced(await self.children.wait(handle), handle.downloads)

    async def stop_child(self, handle: pb.ChildHandle) -> pb.ChildRun:
        return _announced(await self.children.stop(handle), handle.downloads)

    async def use_state(self, request: pb.StateRequest) -> pb.StateReply:
        if (whole := await self.transfers.uploaded(request)) is None:
            raise UnavailableError("the uploaded request is not here")
        reply = await state_calls.answer(self._store, whole)
        await self.transfers.forget(request)
        return reply

    async def ask(self, request: pb.AskRequest) -> pb.AskReply:
        return await question_calls.answer(self._store, request)


def _announced(child: pb.ChildRun, downloads: bool) -> pb.ChildRun:
    if downloads and (size := child.ByteSize()) > INLINE_BYTES:
        child.size = size
        child.ClearField("params")
        child.ClearField("outputs")
    return child
