"""The gRPC listener: its address, TLS, and the standard health check."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import DaguError, InvalidError
from dagu_common.health import Health
from dagu_common.proto.worker_pb2_grpc import add_CoordinatorServicer_to_server
from dagu_common.protocol.addresses import is_loopback, join_address
from dagu_common.protocol.connection import GRPC_OPTIONS
from dagu_common.protocol.tls import TlsFiles, read_tls_files
from dagu_coordinator.fleet.grpc_service import Context, CoordinatorService
from dagu_coordinator.fleet.session_manager import SessionManager
from dagu_coordinator.fleet.worker_calls import WorkerCalls

_OPTIONS = (
    *GRPC_OPTIONS,
    ("grpc.so_reuseport", 0),  # Or two coordinators would share a port without an error.
    ("grpc.http2.min_ping_interval_without_data_ms", 1000),
    ("grpc.keepalive_permit_without_calls", 1),
)


def advertised_address(config: Config) -> str:
    on_every_address = config.coordinator_host in ("0.0.0.0", "::", "")
    host = socket.gethostname() if on_every_address else config.coordinator_host
    return join_address(config.coordinator_advertise or host, config.coordinator_port)


@asynccontextmanager
async def serve_workers(
    config: Config, manager: SessionManager, calls: WorkerCalls, health: Health
) -> AsyncIterator[None]:
    address = join_address(config.coordinator_host or "0.0.0.0", config.coordinator_port)
    server = grpc.aio.server(options=_OPTIONS)
    service = CoordinatorService(manager, calls, config.peer_token)
    add_CoordinatorServicer_to_server(service, server)
    health_pb2_grpc.add_HealthServicer_to_server(_HealthService(health), server)
    try:
        if config.peer_tls:
            server.add_secure_port(address, _reloading_credentials(config))
        else:
            server.add_insecure_port(address)
    except RuntimeError:
        raise DaguError(f"cannot listen for workers on {address}: {_why_unbound(config)}") from None
    await server.start()
    logfmt.info(
        "Coordinator is listening", address=address, advertise=advertised_address(config), tls=config.peer_tls
    )
    warn_if_open(config, address)
    try:
        yield
    finally:
        manager.close_sessions()
        await server.stop(grace=0.2)
        await service.see_out()


def warn_if_open(config: Config, address: str) -> None:
    if is_loopback(config.coordinator_host) or config.peer_ca_file:
        return
    if not config.peer_token:
        logfmt.warning(
            "ANY HOST that can reach this port can join as a worker and read its tasks; "
            "set peer.client_ca_file (mutual TLS) or peer.token",
            address=address,
        )
    elif not config.peer_tls:
        logfmt.warning("peer.token crosses the network unencrypted; turn TLS on", address=address)


def _why_unbound(config: Config) -> str:
    host = config.coordinator_host
    try:
        socket.create_server(
            (host, config.coordinator_port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        ).close()
    except OSError as error:
        return str(error.strerror or error).partition(" (")[0].lower()
    return "gRPC could not use the address or the certificate"


def _reloading_credentials(config: Config) -> grpc.ServerCredentials:
    if not config.peer_cert_file:
        raise InvalidError("TLS needs --peer.cert-file and --peer.key-file on a coordinator")
    current, complaint = read_tls_files(*config.peer_files), ""

    def configuration(files: TlsFiles) -> grpc.ServerCertificateConfiguration:
        return grpc.ssl_server_certificate_configuration(
            [(files.key or b"", files.certificate or b"")], files.ca
        )

    def reload() -> Any:
        """Asked before each handshake. Half-replaced files leave the old certificate in use."""
        nonlocal current, complaint
        try:
            files = read_tls_files(*config.peer_files)
        except InvalidError as error:
            if str(error) != complaint:
                logfmt.warning("Keeping the TLS certificate in use", reason=(complaint := str(error)))
            return None
        if files == current:
            return None
        current, complaint = files, ""
        logfmt.info("TLS certificate reloaded")
        return configuration(files)

    return grpc.dynamic_ssl_server_credentials(configuration(current), reload, bool(config.peer_ca_file))


class _HealthService(health_pb2_grpc.HealthServicer):
    def __init__(self, health: Health) -> None:
        self._health = health

    async def Check(self, request: Any, context: Context) -> Any:
        response = health_pb2.HealthCheckResponse
        return response(status=response.NOT_SERVING if self._health.problems() else response.SERVING)

    async def Watch(self, request: Any, context: Context) -> None:
        await context.abort(grpc.StatusCode.UNIMPLEMENTED, "use Check")
