"""The link to a worker in this same process: the session manager's own methods, with no network between."""

from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.fleet.session import Session
from dagu_coordinator.fleet.session_manager import SessionManager
from dagu_coordinator.fleet.worker_calls import WorkerCalls


class LocalCoordinator:
    address = "this process"

    def __init__(self, manager: SessionManager, calls: WorkerCalls) -> None:
        self._manager, self._calls = manager, calls

    def connect(self) -> "LocalConnection":
        return LocalConnection(self._manager, self._calls)


class LocalConnection:
    def __init__(self, manager: SessionManager, calls: WorkerCalls) -> None:
        self._manager, self._calls = manager, calls
        self._session: Session | None = None

    async def identify(self) -> str:
        return self._manager.store_id

    async def hello(self, hello: pb.Hello) -> pb.Orders:
        self._session, orders = await self._manager.open(hello, local=True)
        return orders

    async def heartbeat(self, heartbeat: pb.Heartbeat) -> None:
        await self._manager.heartbeat(self._open(), heartbeat)

    async def receive(self) -> pb.Orders:
        return await self._open().next_orders()

    async def report(self, batch: pb.StatusBatch) -> pb.StatusAcks:
        return await self._calls.report(batch)

    async def ship(self, batch: pb.LogBatch) -> pb.LogAcks:
        return await self._calls.ship(batch)

    async def start_child(self, request: pb.ChildRequest) -> pb.ChildRun:
        return await self._calls.start_child(request)

    async def await_child(self, handle: pb.ChildHandle) -> pb.ChildRun:
        return await self._calls.await_child(handle)

    async def stop_child(self, handle: pb.ChildHandle) -> pb.ChildRun:
        return await self._calls.stop_child(handle)

    async def upload(self, piece: pb.Piece) -> None:
        await self._calls.transfers.upload(piece)

    async def download(self, request: pb.DownloadRequest) -> pb.Piece:
        return await self._calls.transfers.download(request)

    async def put_blob(self, request: pb.BlobRequest) -> pb.BlobReply:
        return await self._calls.blobs.put(request)

    async def get_blob(self, request: pb.BlobRequest) -> pb.BlobReply:
        return await self._calls.blobs.get(request)

    async def use_state(self, request: pb.StateRequest) -> pb.StateReply:
        return await self._calls.use_state(request)

    async def claim(self, request: pb.ClaimRequest) -> pb.ClaimReply:
        return await self._calls.claims.answer(request)

    async def ask(self, request: pb.AskRequest) -> pb.AskReply:
        return await self._calls.ask(request)

    async def close(self) -> None:
        if self._session:
            self._manager.close(self._session)

    def _open(self) -> Session:
        if self._session is None:
            raise UnavailableError("there is no session")
        return self._session
