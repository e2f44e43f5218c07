"""The HTTP listener of the web UI and the API, inside a service's own event loop."""

import asyncio
import errno
import socket
from collections.abc import AsyncIterator
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext

import uvicorn
from starlette.types import ASGIApp

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import DaguError, InvalidError, explain
from dagu_common.health import Health
from dagu_common.protocol.addresses import join_address
from dagu_common.protocol.tls import check_key_pair
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.app import create_app
from dagu_coordinator.web.reverse_proxy import base_path

_GRACE_SECONDS = 2


class _Embedded(uvicorn.Server):
    """Signals belong to the service, and an idle server has no reason to wake."""

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.stopping = asyncio.Event()

    def capture_signals(self) -> AbstractContextManager[None]:  # type: ignore[override]
        return nullcontext()

    async def main_loop(self) -> None:
        await self.stopping.wait()


@asynccontextmanager
async def serve_web(installation: Installation, health: Health) -> AsyncIterator[None]:
    """Answer requests while in the block."""
    config = installation.config
    scheme = "https" if _uses_tls(config) else "http"
    with _listen(config.host, config.port) as listener:
        server = _Embedded(_settings(config, create_app(installation, health)))
        # Opened now, so that an unusable store stops the service and no two requests race to open it.
        installation.logs  # noqa: B018
        await asyncio.to_thread(installation.catalog.scan)
        serving = asyncio.create_task(server.serve([listener]))
        url = f"{scheme}://{join_address(config.host, config.port)}{base_path(config)}/"
        logfmt.info("Web UI is listening", url=url, **({"headless": True} if config.headless else {}))
        try:
            yield
        finally:
            server.stopping.set()
            await serving


def _settings(config: Config, app: ASGIApp) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,  # reverse_proxy.py reads them, and only from `trusted_proxies`.
        timeout_keep_alive=65,  # Longer than a proxy's, which would otherwise reuse a closing connection.
        timeout_graceful_shutdown=_GRACE_SECONDS,
        ssl_certfile=config.tls_cert_file or None,
        ssl_keyfile=config.tls_key_file or None,
    )


def _uses_tls(config: Config) -> bool:
    if bool(config.tls_cert_file) != bool(config.tls_key_file):
        raise InvalidError("tls.cert_file and tls.key_file must be given together")
    if config.tls_cert_file:
        check_key_pair(config.tls_cert_file, config.tls_key_file)
    return bool(config.tls_cert_file)


def _listen(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        family, _, _, _, address = min(found, key=lambda each: each[0])
        with socket.create_server(address[:2], family=family, backlog=2048) as bound:
            # asyncio turns Nagle's delay off only for a socket that names its protocol.
            return socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP, bound.detach())
    except (OSError, UnicodeError) as error:
        raise DaguError(f"cannot serve the web UI on {join_address(host, port)}: {_reason(error)}") from None


def _reason(error: OSError | UnicodeError) -> str:
    if isinstance(error, UnicodeError):
        return "that is not a host name"
    if error.errno == errno.EADDRINUSE:
        return "the port is in use; choose another with --port"
    return explain(error).partition(" (while")[0]
