"""The checks that every request passes, and the headers that every answer carries.

This server runs commands, and a browser will carry another site's requests to it, along with any
password that it remembers. So a request that changes something must come from our own pages or from
no page at all. A server without credentials must also be called by a loopback name, or a site could
point its own name at 127.0.0.1 and become our origin.
"""

import math
import re
import time
from collections.abc import Mapping
from functools import lru_cache

from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dagu_common import logfmt
from dagu_common.protocol.addresses import is_loopback
from dagu_coordinator.web.authentication import Credentials
from dagu_coordinator.web.errors import refusal
from dagu_coordinator.web.login_throttle import Throttle

MAX_BODY_BYTES = 4 << 20
_TOO_LARGE = "the request body is larger than the limit of 4 MiB"
_POLICY = (
    "default-src 'self'; img-src 'self' data:; object-src 'none'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
]
_CHANGING_GET = re.compile(r"/api/v[12]/dag-runs/[^/]+/[^/]+/dequeue")
_Headers = Mapping[bytes, bytes]


class Guard:
    """`open_paths` are for probes, which know no password and call by any name."""

    def __init__(
        self, app: ASGIApp, credentials: Credentials | None, open_paths: set[str], *, loopback: bool
    ) -> None:
        self._app, self._credentials, self._open_paths = app, credentials, open_paths
        self._checks_host = loopback and credentials is None
        self._throttle = Throttle()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        headers = dict(scope["headers"])
        if b"transfer-encoding" in headers:
            receive = _limited(receive)
        respond = self._refuse(scope, headers) or self._app
        await respond(scope, receive, send_with_headers)

    def _refuse(self, scope: Scope, headers: _Headers) -> Response | None:
        if scope["method"] in ("GET", "HEAD") and scope["path"] in self._open_paths:
            return None
        if self._checks_host and not _names_loopback(headers.get(b"host", b"")):
            return refusal(403, "without credentials configured, the Host must be localhost or its address")
        if _is_foreign(scope, headers):
            return refusal(403, "the request comes from another site")
        if self._credentials and (refused := self._refuse_login(self._credentials, scope, headers)):
            return refused
        if int(headers.get(b"content-length", 0)) > MAX_BODY_BYTES:
            return refusal(413, _TOO_LARGE)
        if "\0" in scope["path"] or b"%00" in scope["query_string"]:
            return refusal(400, "a URL cannot hold a NUL character")
        return None

    def _refuse_login(self, credentials: Credentials, scope: Scope, headers: _Headers) -> Response | None:
        challenge = {"WWW-Authenticate": 'Basic realm="dagu", charset="UTF-8"'}
        if not (authorization := headers.get(b"authorization")):
            return refusal(401, "credentials are required", challenge)
        address, now = (scope.get("client") or [""])[0], time.monotonic()
        # Refused unread, since an answer to the right password would let the guessing go on at full speed.
        if wait := math.ceil(self._throttle.wait(address, now)):
            return refusal(429, f"too many failed logins; try again in {wait}s", {"Retry-After": str(wait)})
        if credentials.accept(authorization):
            return None
        self._throttle.failed(address, now)
        logfmt.warning("A web login failed", address=address)
        return refusal(401, "the credentials are wrong", challenge)


@lru_cache(maxsize=16)
def _names_loopback(host: bytes) -> bool:
    found = re.fullmatch(r"(?:\[(.*)\]|([^:]*))(?::[0-9]*)?", host.decode("latin-1").lower())
    name = (found[1] or found[2] or "") if found else ""
    return name == "127.0.0.1" or name.endswith(".localhost") or is_loopback(name)


def _is_foreign(scope: Scope, headers: _Headers) -> bool:
    reads = scope["method"] in ("GET", "HEAD")
    changes = not reads or bool(_CHANGING_GET.search(scope["path"]))
    # The browser's own verdict holds even behind a proxy that rewrites the Host.
    if (site := headers.get(b"sec-fetch-site")) is not None:
        opened = site == b"none" or headers.get(b"sec-fetch-mode") == b"navigate"
        return site != b"same-origin" and (changes or not opened)
    host = headers.get(b"host", b"").lower()
    if (origin := headers.get(b"origin")) is not None:
        return not _is_at(origin, host)
    # Over plain HTTP to another machine a browser's GET has neither header, and a page can hide its Referer.
    from_browser = b"referer" in headers or headers.get(b"user-agent", b"").startswith(b"Mozilla/")
    return reads and changes and from_browser and not _is_at(headers.get(b"referer", b""), host)


def _is_at(url: bytes, host: bytes) -> bool:
    return bool(host) and url.lower().partition(b"://")[2].partition(b"/")[0] == host


def _limited(receive: Receive) -> Receive:
    """For a body that does not announce its length."""
    size = 0

    async def receive_counted() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        if size > MAX_BODY_BYTES:
            raise HTTPException(413, _TOO_LARGE)
        return message

    return receive_counted
