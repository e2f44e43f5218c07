"""A connection to a coordinator over gRPC."""

import asyncio
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from dagu_common.config import Config
from dagu_common.errors import InvalidError, UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.proto.worker_pb2_grpc import CoordinatorStub
from dagu_common.protocol.connection import (
    GRPC_OPTIONS,
    PROTOCOL_VERSION,
    RefusedError,
    authorization,
    version_mismatch,
)
from dagu_common.protocol.tls import read_tls_files, system_authorities

_OPTIONS = (
    *GRPC_OPTIONS,
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),  # Or the two channels would share one socket.
)
_REFUSALS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.FAILED_PRECONDITION)
_CLOSED_AT_ONCE = (
    "the connection was closed at once; a proxy may have no coordinator behind it, or, "
    "if the coordinator uses TLS, pass --peer.insecure=false and --peer.client-ca-file"
)


class RemoteCoordinator:
    def __init__(self, address: str, config: Config) -> None:
        parts = re.fullmatch(r"(?:\[[0-9a-fA-F:.]+\]|[\w.-]+):([0-9]{1,5})", address)
        if not parts or not 0 < int(parts[1]) < 65536:
            raise InvalidError(f'the coordinator address "{address}" must be host:port')
        if config.peer_tls:
            read_tls_files(*config.peer_files)
        authorization(config.peer_token)
        self.address = address
        self._config = config

    def connect(self) -> "RemoteConnection":
        return RemoteConnection(self.address, self._config)


class RemoteConnection:
    """Its channels are new, so no reconnect delay builds up and renewed certificates are read."""

    def __init__(self, address: str, config: Config) -> None:
        self._config = config
        self._metadata = (("authorization", authorization(config.peer_token)),) if config.peer_token else ()
        # Logs have a connection of their own so that a flood cannot delay heartbeats.
        self._channels = (_channel(address, config), _channel(address, config))
        self._stub, self._log_stub = (CoordinatorStub(channel) for channel in self._channels)
        self._session: Any = None
        self._statuses: Any = None
        self._logs: Any = None

    async def identify(self) -> str:
        with self._translated(hints=True):
            identity = await self._stub.Identify(pb.IdentifyRequest(), metadata=self._metadata, timeout=3)
        if identity.protocol_version != PROTOCOL_VERSION:
            raise version_mismatch(worker=PROTOCOL_VERSION, coordinator=identity.protocol_version)
        return str(identity.store_id)

    async def hello(self, hello: pb.Hello) -> pb.Orders:
        self._session = self._stub.Session(metadata=self._metadata)
        self._statuses = self._stub.ReportStatus(metadata=self._metadata)
        orders: pb.Orders = await self._exchange(self._session, pb.WorkerMessage(hello=hello))
        return orders

    async def heartbeat(self, heartbeat: pb.Heartbeat) -> None:
        with self._translated():
            await self._session.write(pb.WorkerMessage(heartbeat=heartbeat))

    async def receive(self) -> pb.Orders:
        orders: pb.Orders = await self._exchange(self._session, None)
        return orders

    async def report(self, batch: pb.StatusBatch) -> pb.StatusAcks:
        acks: pb.StatusAcks = await self._exchange(self._statuses, batch)
        return acks

    async def ship(self, batch: pb.LogBatch) -> pb.LogAcks:
        self._logs = self._logs or self._log_stub.StreamLogs(metadata=self._metadata)
        acks: pb.LogAcks = await self._exchange(self._logs, batch)
        return acks

    async def start_child(self, request: pb.ChildRequest) -> pb.ChildRun:
        return await self._child_call(self._stub.StartChild, request)

    async def await_child(self, handle: pb.ChildHandle) -> pb.ChildRun:
        return await self._child_call(self._stub.AwaitChild, handle)

    async def stop_child(self, handle: pb.ChildHandle) -> pb.ChildRun:
        return await self._child_call(self._stub.StopChild, handle)

    async def close(self) -> None:
        for channel in self._channels:
            await channel.close()

    async def _child_call(self, method: Any, request: object) -> pb.ChildRun:
        with self._translated():
            child: pb.ChildRun = await method(request, metadata=self._metadata)
        return child

    async def _exchange(self, stream: Any, request: object) -> Any:
        with self._translated():
            if request is not None and not stream.done():
                await stream.write(request)
            reply = await stream.read()
        if reply is grpc.aio.EOF:
            raise UnavailableError("the coordinator closed the session")
        return reply

    @contextmanager
    def _translated(self, *, hints: bool = False) -> Iterator[None]:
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
            raise UnavailableError(_likely_cause(details, self._config) if hints else details) from None
        except (asyncio.InvalidStateError, grpc.aio.BaseError):
            raise UnavailableError("the connection was closed") from None
        except asyncio.CancelledError:
            # gRPC also raises this in a caller whose channel was closed under it.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise UnavailableError("the connection was closed") from None


def _channel(address: str, config: Config) -> grpc.aio.Channel:
    if not config.peer_tls:
        return grpc.aio.insecure_channel(address, _OPTIONS)
    files = read_tls_files(*config.peer_files)
    name = [("grpc.ssl_target_name_override", config.peer_server_name)] if config.peer_server_name else []
    credentials = grpc.ssl_channel_credentials(files.ca or system_authorities(), files.key, files.certificate)
    return grpc.aio.secure_channel(address, credentials, [*_OPTIONS, *name])


def _likely_cause(details: str, config: Config) -> str:
    """gRPC describes most handshake failures as no more than a closed socket."""
    text = details.lower()
    if "connection refused" in text:
        return "connection refused; is the coordinator running at this address?"
    if "resolv" in text or "dns" in text:
        return f"the host name does not resolve ({details})"
    if "deadline" in text:
        return "no answer; the coordinator may be stalled, or a firewall may be dropping the connection"
    if not config.peer_tls:
        return _CLOSED_AT_ONCE if "socket" in text or "reset" in text else details
    if "expired" in text:
        cause = "a certificate has expired"
    elif "hostname" in text or "peer name" in text:
        cause = "the coordinator's certificate is for another name; dial that name or set --peer.server-name"
    elif "certificate purpose" in text:
        cause = "the coordinator's certificate is not for servers; its extended key usage lacks serverAuth"
    elif "certificate_verify_failed" in text or "certificate verify" in text:
        cause = (
            "the coordinator's certificate is not signed by the CA in --peer.client-ca-file, or has expired"
        )
    elif "wrong_version_number" in text or "handshake" in text:
        cause = "the TLS handshake failed; the coordinator may not be using TLS"
    elif config.peer_cert_file:
        cause = (
            "the coordinator may have refused this worker's TLS client certificate; "
            "check its CA, its dates and that it allows clientAuth"
        )
    else:
        cause = "the coordinator may require a TLS client certificate (--peer.cert-file and --peer.key-file)"
    return f"{cause} ({details})" if "socket" in text or "connect" in text or "ssl" in text else details
