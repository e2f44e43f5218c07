"""A connection to a coordinator over gRPC."""

import asyncio
import random
import re
import socket
from functools import partial
from typing import Any

import grpc

from dagu_common.config import Config
from dagu_common.errors import DaguError, InvalidError, UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.proto.worker_pb2_grpc import CoordinatorStub
from dagu_common.protocol.addresses import join_address
from dagu_common.protocol.connection import (
    GRPC_OPTIONS,
    INLINE_BYTES,
    PROTOCOL_VERSION,
    STORE_METADATA,
    RefusedError,
    authorization,
    version_mismatch,
)
from dagu_common.protocol.tls import read_tls_files, system_authorities
from dagu_worker.link.grpc_calls import ANSWER_SECONDS, BatchStream, exchange, translated

_OPTIONS = (
    *GRPC_OPTIONS,
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),  # Or the two channels would share one socket.
)
_DIAL_SECONDS = 3
_CHILD_SECONDS = 40  # A longer wait is made of several calls, since proxies end a silent one after a minute.
_BLOB_SECONDS = 40  # The coordinator may first have to wait out a silent blob store.
_CLOSED_AT_ONCE = (
    "the connection was closed at once; a proxy may have no coordinator behind it, or, "
    "if the coordinator uses TLS, pass --peer.insecure=false and --peer.client-ca-file"
)


class RemoteCoordinator:
    def __init__(self, address: str, config: Config) -> None:
        parts = re.fullmatch(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):([0-9]{1,5})", address)
        if not parts or not 0 < int(parts[2]) < 65536:
            raise InvalidError(f'the coordinator address "{address}" must be host:port')
        if config.peer_tls:
            read_tls_files(*config.peer_files)
        authorization(config.peer_token)
        self.address, self._config = address, config
        self._host, self._port = parts[1].strip("[]"), int(parts[2])
        self._last_used = ""

    def connect(self) -> "RemoteConnection":
        return RemoteConnection(self, self._config)

    async def targets(self) -> list[str]:
        """Every address of the name. The one that was used last comes last, since we have just lost it."""
        try:
            async with asyncio.timeout(_DIAL_SECONDS):
                found = await asyncio.get_running_loop().getaddrinfo(
                    self._host, self._port, type=socket.SOCK_STREAM
                )
        except (OSError, UnicodeError) as error:
            raise UnavailableError(f"the host name does not resolve ({error or 'no answer'})") from None
        # Many hosts files give this name only one of its two addresses.
        hosts = [
            *(str(each[4][0]) for each in found),
            *(("127.0.0.1", "::1") if self._host == "localhost" else ()),
        ]
        targets = sorted({join_address(host, self._port) for host in hosts})
        if self._last_used not in targets:
            return random.sample(targets, len(targets))
        after = targets.index(self._last_used) + 1
        return targets[after:] + targets[:after]

    def channel(self, target: str) -> grpc.aio.Channel:
        config, self._last_used = self._config, target
        if not config.peer_tls:
            return grpc.aio.insecure_channel(target, [*_OPTIONS, ("grpc.default_authority", self.address)])
        files = read_tls_files(*config.peer_files)
        credentials = grpc.ssl_channel_credentials(
            files.ca or system_authorities(), files.key, files.certificate
        )
        name = ("grpc.ssl_target_name_override", config.peer_server_name or self.address)
        return grpc.aio.secure_channel(target, credentials, [*_OPTIONS, name])


class RemoteConnection:
    """Its channels are new, so no reconnect delay builds up and renewed certificates are read."""

    def __init__(self, coordinator: RemoteCoordinator, config: Config) -> None:
        self._coordinator, self._config = coordinator, config
        self._credentials = [("authorization", authorization(config.peer_token))] if config.peer_token else []
        self._channels: list[grpc.aio.Channel] = []
        self._session: Any = None

    async def identify(self) -> str:
        if self._channels:
            return await self._identify()
        faults: list[DaguError] = []
        for target in await self._coordinator.targets():
            # Bulk data has a connection of its own, so that it cannot delay heartbeats.
            self._channels = [self._coordinator.channel(target) for _ in range(2)]
            self._stub, self._bulk_stub = map(CoordinatorStub, self._channels)
            try:
                return await self._identify()
            except (UnavailableError, RefusedError) as error:
                faults.append(error)
                await self.close()
        raise min(faults, key=lambda fault: "connection refused" in str(fault))  # Any other says more.

    async def hello(self, hello: pb.Hello) -> pb.Orders:
        self._session = self._stub.Session(metadata=self._metadata)
        orders: pb.Orders = await exchange(self._session, pb.WorkerMessage(hello=hello))
        return orders

    async def heartbeat(self, heartbeat: pb.Heartbeat) -> None:
        with translated():
            await self._session.write(pb.WorkerMessage(heartbeat=heartbeat))

    async def receive(self) -> pb.Orders:
        orders: pb.Orders = await exchange(self._session, None)
        return orders

    async def report(self, batch: pb.StatusBatch) -> pb.StatusAcks:
        stream = self._bulk_statuses if batch.ByteSize() > INLINE_BYTES else self._statuses
        acks: pb.StatusAcks = await stream.ask(batch)
        return acks

    async def ship(self, batch: pb.LogBatch) -> pb.LogAcks:
        acks: pb.LogAcks = await self._logs.ask(batch)
        return acks

    async def start_child(self, request: pb.ChildRequest) -> pb.ChildRun:
        stub = self._bulk_stub if request.ByteSize() > INLINE_BYTES else self._stub
        child: pb.ChildRun = await self._call(stub.StartChild, request, _CHILD_SECONDS)
        return child

    async def await_child(self, handle: pb.ChildHandle) -> pb.ChildRun:
        child: pb.ChildRun = await self._call(self._stub.AwaitChild, handle, _CHILD_SECONDS)
        return child

    async def stop_child(self, handle: pb.ChildHandle) -> pb.ChildRun:
        child: pb.ChildRun = await self._call(self._stub.StopChild, handle, ANSWER_SECONDS)
        return child

    async def upload(self, piece: pb.Piece) -> None:
        await self._call(self._bulk_stub.Upload, piece, ANSWER_SECONDS)

    async def download(self, request: pb.DownloadRequest) -> pb.Piece:
        piece: pb.Piece = await self._call(self._bulk_stub.Download, request, ANSWER_SECONDS)
        return piece

    async def put_blob(self, request: pb.BlobRequest) -> pb.BlobReply:
        reply: pb.BlobReply = await self._call(self._bulk_stub.PutBlob, request, _BLOB_SECONDS)
        return reply

    async def get_blob(self, request: pb.BlobRequest) -> pb.BlobReply:
        reply: pb.BlobReply = await self._call(self._bulk_stub.GetBlob, request, _BLOB_SECONDS)
        return reply

    async def use_state(self, request: pb.StateRequest) -> pb.StateReply:
        reply: pb.StateReply = await self._call(self._bulk_stub.UseState, request, _BLOB_SECONDS)
        return reply

    async def claim(self, request: pb.ClaimRequest) -> pb.ClaimReply:
        reply: pb.ClaimReply = await self._call(self._stub.Claim, request, _CHILD_SECONDS)
        return reply

    async def ask(self, request: pb.AskRequest) -> pb.AskReply:
        reply: pb.AskReply = await self._call(self._bulk_stub.Ask, request, _BLOB_SECONDS)
        return reply

    async def close(self) -> None:
        for channel in self._channels:
            await channel.close()

    async def _identify(self) -> str:
        with translated(partial(_likely_cause, config=self._config)):
            request = pb.IdentifyRequest()
            identity = await self._stub.Identify(request, metadata=self._credentials, timeout=_DIAL_SECONDS)
        if identity.protocol_version != PROTOCOL_VERSION:
            raise version_mismatch(worker=PROTOCOL_VERSION, coordinator=identity.protocol_version)
        metadata = self._metadata = [*self._credentials, (STORE_METADATA, identity.store_id)]
        self._statuses = BatchStream(partial(self._stub.ReportStatus, metadata=metadata))
        self._bulk_statuses = BatchStream(partial(self._bulk_stub.ReportStatus, metadata=metadata))
        self._logs = BatchStream(partial(self._bulk_stub.StreamLogs, metadata=metadata))
        return str(identity.store_id)

    async def _call(self, method: Any, request: object, seconds: float) -> Any:
        with translated():
            return await method(request, metadata=self._metadata, timeout=seconds)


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
