"""The container daemon: finding it, explaining its errors, and removing what is labelled as ours."""

import asyncio
import os
import re
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import aiohttp
from aiodocker import Docker, DockerError
from aiodocker.containers import DockerContainer
from aiodocker.stream import Stream

from dagu_worker.errors import StartError
from dagu_worker.runtimes.pipes import Writer

FAULTS = (DockerError, aiohttp.ClientError, OSError)
OWNER_LABEL, TOKEN_LABEL, KEEP_LABEL = "dagu.worker", "dagu.container", "dagu.keep"
_CONNECT_SECONDS, _ANSWER_SECONDS = 10, 120


def address() -> str:
    if os.environ.get("DAGU_CONTAINER_RUNTIME", "").lower() == "podman":
        return os.environ.get("DAGU_PODMAN_HOST") or "unix:///run/podman/podman.sock"
    if given := os.environ.get("DOCKER_HOST"):
        return given
    private = os.environ.get("XDG_RUNTIME_DIR", "/run")
    usual = (
        "/var/run/docker.sock",
        os.path.expanduser("~/.docker/run/docker.sock"),
        f"{private}/docker.sock",
    )
    found = (path for path in (*usual, f"{private}/podman/podman.sock") if os.path.exists(path))
    return f"unix://{next(found, usual[0])}"


def connect() -> Docker:
    url, version = address(), os.environ.get("DOCKER_API_VERSION")
    is_private = url.startswith("tcp://") and os.environ.get("DOCKER_TLS_VERIFY", "") not in ("", "0")
    url = re.sub("^tcp(?=://)", "https" if is_private else "http", url)
    timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS, sock_read=_ANSWER_SECONDS)
    try:
        tls = _tls() if is_private else None
        docker = Docker(
            url, timeout=timeout, ssl_context=tls, api_version=f"v{version}" if version else "auto"
        )
    except (ValueError, OSError, ImportError) as error:  # An ssh:// address needs another library.
        raise StartError(f"cannot use the container daemon at {address()}: {error}") from None
    # Each running command holds a connection, and at the usual limit of 100 none could be stopped.
    docker.connector._limit = 0
    return docker


def _tls() -> ssl.SSLContext:
    """With the files that the `docker` command would use."""
    folder = os.environ.get("DOCKER_CERT_PATH") or os.path.expanduser("~/.docker")
    try:
        context = ssl.create_default_context(cafile=f"{folder}/ca.pem")
        context.load_cert_chain(f"{folder}/cert.pem", f"{folder}/key.pem")
    except OSError as error:
        raise ValueError(
            f"TLS needs ca.pem, cert.pem and key.pem in {folder} ({error.strerror}); see DOCKER_CERT_PATH"
        ) from None
    return context


@contextmanager
def explained(doing: str) -> Iterator[None]:
    try:
        yield
    except FAULTS as error:
        if isinstance(error, DockerError) and error.status != 900:  # The library's number for no answer.
            raise StartError(f"cannot {doing}: {error.message.strip()}") from None
        reason = _why_unreachable(error.__context__ or error)
        raise StartError(
            f"cannot reach the container daemon at {address()}: {reason}; see DOCKER_HOST"
        ) from None


def _why_unreachable(cause: BaseException) -> str:
    """The number of a TLS error is not one of the system's."""
    if isinstance(cause, aiohttp.ClientConnectorCertificateError):
        cause = cause.certificate_error
    if isinstance(cause, ssl.SSLError):
        return f"TLS failed: {getattr(cause, 'verify_message', None) or cause.strerror}"
    if isinstance(cause, OSError) and cause.errno:
        return os.strerror(cause.errno) if cause.errno > 0 else str(cause.strerror)
    return "it does not answer"


async def labelled(docker: Docker, label: str) -> list[DockerContainer]:
    return await docker.containers.list(all=True, filters={"label": [label]})


async def dispose(container: DockerContainer) -> None:
    """One that its file asks to keep is left as it is, unless it is itself a step's command."""
    keep = container["Labels"].get(KEEP_LABEL)
    if keep != "running":
        with suppress(DockerError):  # Podman would otherwise give it time to stop.
            await container.kill(signal="SIGKILL")
    try:
        if not keep:
            await container.delete(force=True, v=True)
    except DockerError as error:
        if error.status not in (404, 409):  # It has gone, or is going.
            raise


class Channel:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def send(self, data: bytes) -> None:
        with suppress(*FAULTS, AssertionError, RuntimeError):  # The library asserts that it is connected.
            await self._stream.write_in(data)

    async def receive(self, stdout: Writer, stderr: Writer) -> None:
        with suppress(*FAULTS):
            while message := await self._stream.read_out():
                (stderr if message.stream == 2 else stdout)(message.data)
                await asyncio.sleep(0)  # A flood must leave room for heartbeats.


@asynccontextmanager
async def channel_over(stream: Stream, doing: str) -> AsyncIterator[Channel]:
    with explained(doing):
        await stream.__aenter__()
    try:
        yield Channel(stream)
    finally:
        with suppress(*FAULTS, AssertionError):
            await stream.close()
