"""Whether a service's loops are advancing, and the `/health` port that says so."""

import asyncio
import errno
import json
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from dagu_common import logfmt
from dagu_common.errors import DaguError


class Health:
    def __init__(self) -> None:
        self._deadlines: dict[str, float] = {}
        self._faults: dict[str, str] = {}
        # By kind: what a restart would not mend, and so must not fail a probe.
        self.warnings: dict[str, str] = {}
        self.degraded = False  # One of them touches every DAG.

    def advanced(self, loop: str, within: float) -> None:
        """The loop did its work, and promises to do so again within that many seconds."""
        self._deadlines[loop] = time.monotonic() + within
        self._faults.pop(loop, None)

    def failed(self, loop: str, reason: str) -> bool:
        """Record a fault, and say whether it is news."""
        news = self._faults.get(loop) != reason
        self._faults[loop] = reason
        return news

    def forget(self, loop: str) -> None:
        self._deadlines.pop(loop, None)
        self._faults.pop(loop, None)

    def status(self) -> str:
        return "unhealthy" if self.problems() else "degraded" if self.degraded else "healthy"

    def problems(self) -> dict[str, str]:
        now = time.monotonic()
        late = {loop: "stopped advancing" for loop, due in self._deadlines.copy().items() if due < now}
        return late | self._faults


@asynccontextmanager
async def serve_health(
    health: Health, host: str, port: int, *, required: bool, details: Callable[[], dict[str, object]] = dict
) -> AsyncIterator[None]:
    """Answer `GET /health` while in the block. A busy port is an error only if it was asked for."""

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError, asyncio.LimitOverrunError):
            request = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), 5)
            writer.write(_response(request, health, details()))
        writer.close()

    server = None
    if port:
        try:
            server = await asyncio.start_server(answer, host, port)
        except OSError as error:
            reason = "the port is in use" if error.errno == errno.EADDRINUSE else str(error)
            if required:
                raise DaguError(f"cannot serve /health on {host}:{port}: {reason}") from None
            logfmt.warning("Health endpoint is off", address=f"{host}:{port}", reason=reason)
    try:
        yield
    finally:
        if server:
            server.close()


def _response(request: bytes, health: Health, details: dict[str, object]) -> bytes:
    method, _, rest = request.partition(b" ")
    body: dict[str, object]
    path, _, query = rest.partition(b" ")[0].partition(b"?")
    if path != b"/health":
        status, body = "404 Not Found", {"message": "only /health is served here"}
    else:
        verdict, causes = health.status(), {"problems": health.problems(), "warnings": health.warnings}
        body = {"status": verdict, **{key: each for key, each in causes.items() if each}, **details}
        passes = verdict == "healthy" or (verdict == "degraded" and b"strict=true" not in query.split(b"&"))
        status = "200 OK" if passes else "503 Service Unavailable"
    data = json.dumps(body).encode()
    head = f"HTTP/1.1 {status}\r\nContent-Type: application/json\r\nContent-Length: {len(data)}\r\n"
    return f"{head}Connection: close\r\n\r\n".encode() + (b"" if method == b"HEAD" else data)
