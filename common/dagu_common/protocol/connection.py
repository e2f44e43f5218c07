"""A worker's view of its coordinator, whether over gRPC or inside one process."""

from typing import Protocol

from dagu_common.errors import DaguError, InvalidError
from dagu_common.proto import worker_pb2 as pb

PROTOCOL_VERSION = 1
CHUNK_BYTES = 32 << 10
STREAM_BYTES = 1_000_000  # By default nginx refuses a call that sends over 1 MiB in all.
INLINE_BYTES = 32 << 10  # Anything larger keeps off the connection that carries heartbeats.
STORE_METADATA = "dagu-store"
MESSAGE_BYTES = 16 << 20
LOCAL_WORKER = "local"

# Keepalive pings find a dead or frozen peer within fifteen seconds, at either end.
GRPC_OPTIONS = (
    ("grpc.max_receive_message_length", MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", 5000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
)


class RefusedError(DaguError):
    """The coordinator will not have this worker."""


class Connection(Protocol):
    """One session and the calls that go with it. `proto/` says what each message means.

    Any method raises UnavailableError once the connection is lost; make a new one then.
    Each of `heartbeat`, `receive`, `report` and `ship` has one caller at a time.
    """

    async def identify(self) -> str: ...

    async def hello(self, hello: pb.Hello) -> pb.Orders: ...

    async def heartbeat(self, heartbeat: pb.Heartbeat) -> None: ...

    async def receive(self) -> pb.Orders: ...

    async def report(self, batch: pb.StatusBatch) -> pb.StatusAcks: ...

    async def ship(self, batch: pb.LogBatch) -> pb.LogAcks: ...

    async def start_child(self, request: pb.ChildRequest) -> pb.ChildRun: ...

    async def await_child(self, handle: pb.ChildHandle) -> pb.ChildRun: ...

    async def stop_child(self, handle: pb.ChildHandle) -> pb.ChildRun: ...

    async def upload(self, piece: pb.Piece) -> None: ...

    async def download(self, request: pb.DownloadRequest) -> pb.Piece: ...

    async def put_blob(self, request: pb.BlobRequest) -> pb.BlobReply: ...

    async def get_blob(self, request: pb.BlobRequest) -> pb.BlobReply: ...

    async def use_state(self, request: pb.StateRequest) -> pb.StateReply: ...

    async def claim(self, request: pb.ClaimRequest) -> pb.ClaimReply: ...

    async def ask(self, request: pb.AskRequest) -> pb.AskReply: ...

    async def close(self) -> None: ...


class Coordinator(Protocol):
    address: str

    def connect(self) -> Connection: ...


def authorization(token: str) -> str:
    """The metadata value that carries a token. A token read from a file often ends in a newline."""
    bare = token.strip()
    if token and not (bare and bare.isascii() and bare.isprintable()):
        raise InvalidError("peer.token must be printable ASCII on one line, which is all that gRPC can carry")
    return f"Bearer {bare}" if token else ""


def version_mismatch(*, worker: int, coordinator: int) -> RefusedError:
    older = "worker" if worker < coordinator else "coordinator"
    return RefusedError(
        f"the worker speaks protocol version {worker} and the coordinator version {coordinator}; "
        f"upgrade the {older}"
    )
