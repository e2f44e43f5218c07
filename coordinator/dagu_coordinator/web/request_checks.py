"""The checks that every request passes, and the headers that every answer carries."""

import math
import time
from collections.abc import Callable, Mapping

from starlette.exceptions import HTTPException
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_common.protocol.addresses import is_loopback
from dagu_coordinator.operations import acts
from dagu_coordinator.operations.acts import Actor
from dagu_coordinator.web.authentication import Credentials, required_credentials
from dagu_coordinator.web.errors import refusal
from dagu_coordinator.web.login_throttle import Throttle
from dagu_coordinator.web.other_sites import OwnSite
from dagu_coordinator.web.reverse_proxy import Arrival, Proxies

MAX_BODY_BYTES = 4 << 20
_TOO_LARGE = "the request body is larger than the limit of 4 MiB"
_UNKNOWN_NAME = (
    "without credentials configured, the Host must be localhost, its address, or the name in public_url"
)
_FOREIGN = "the request comes from another site; if it is this one behind a proxy, check public_url"
_POLICY = (
    "default-src 'self'; img-src 'self' data:; object-src 'none'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
]
_Headers = Mapping[str, str]
_Route = Callable[[Scope, Arrival], ASGIApp]


class Guard:
    """`is_open` takes a method and a path. Probes and webhooks know no password, and call by any name."""

    def __init__(self, route: _Route, config: Config, is_open: Callable[[str, str], bool]) -> None:
        self._route, self._credentials, self._is_open = route, required_credentials(config), is_open
        checks_names = is_loopback(config.host) and self._credentials is None
        self._site = OwnSite(config.public_url, checks_names=checks_names)
        self._proxies, self._throttle = Proxies(config), Throttle()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        try:
            arrival = self._proxies.arrival(scope)
        except InvalidError as error:
            await refusal(400, str(error))(scope, receive, send_with_headers)
            return
        is_open = self._is_open(scope["method"], arrival.path or "") and "\0" not in scope["path"]
        if "transfer-encoding" in headers and not is_open:
            receive = _limited(receive)
        refused = None if is_open else self._refuse(scope, headers, arrival)
        name = self._credentials.name_in(headers.get("authorization", "")) if self._credentials else "someone"
        acts.asking.set(Actor(name, arrival.client))
        await (refused or self._route(scope, arrival))(scope, receive, send_with_headers)

    def _refuse(self, scope: Scope, headers: _Headers, arrival: Arrival) -> Response | None:
        if not self._site.answers_to(headers, arrival):
            return refusal(403, _UNKNOWN_NAME)
        if self._site.is_foreign(scope, headers, arrival):
            return refusal(403, _FOREIGN)
        if self._credentials and (refused := self._refuse_login(self._credentials, arrival.client, headers)):
            return refused
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return refusal(413, _TOO_LARGE)
        if "\0" in scope["path"] or b"%00" in scope["query_string"]:
            return refusal(400, "a URL cannot hold a NUL character")
        return None

    def _refuse_login(self, credentials: Credentials, address: str, headers: _Headers) -> Response | None:
        challenge = {"WWW-Authenticate": 'Basic realm="dagu", charset="UTF-8"'}
        if not (authorization := headers.get("authorization")):
            return refusal(401, "credentials are required", challenge)
        now = time.monotonic()
        # Refused unread, since an answer to the right password would let the guessing go on at full speed.
        if wait := math.ceil(self._throttle.wait(address, now)):
            return refusal(429, f"too many failed logins; try again in {wait}s", {"Retry-After": str(wait)})
        if credentials.accept(authorization.encode("latin-1")):
            return None
        self._throttle.count(address, now)
        logfmt.warning("A web login failed", address=address)
        return refusal(401, "the credentials are wrong", challenge)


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
