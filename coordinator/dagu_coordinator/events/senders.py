"""Sending to one channel.

Everything here blocks, and no error shows an address, which is often the secret.
"""

import base64
import binascii
import hmac
import http.client
import logging
import os
import re
import ssl
import time
import urllib.request
from collections.abc import Mapping
from urllib.parse import unquote, urlsplit

from dagu_common import VERSION, extras
from dagu_common.config.notifications import Channel
from dagu_common.errors import DaguError
from dagu_common.text import shorten, to_bytes
from dagu_coordinator.events.messages import Note

_SECONDS = 15
_MAX_ANSWER_BYTES = 64 << 10


class SendError(DaguError):
    pass


def filled(text: str) -> str:
    def value(reference: re.Match[str]) -> str:
        if not (found := os.environ.get(reference[1], "").strip()):
            raise SendError(f"the variable {reference[1]} is not set")
        return found

    return re.sub(r"\$\{(\w+)\}", value, text)


class Endpoint:
    """An HTTP address with a connection that is kept.

    httpx would cost more than the run that an event is about.
    """

    def __init__(self, url: str) -> None:
        try:
            parts = self._parts = urlsplit(filled(url))
            self._port = parts.port
        except ValueError:
            raise SendError("its address is not a URL") from None
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise SendError("its address must start with http:// or https://")
        self._headers = {
            "User-Agent": f"dagu-py/{VERSION}",
            **_basic("Authorization", parts.username, parts.password),
        }
        self._target = (parts.path or "/") + (parts.query and f"?{parts.query}")
        self._connection: http.client.HTTPConnection | None = None

    def request(self, method: str, body: bytes | None = None, headers: Mapping[str, str] = {}) -> None:
        was_open = self._connection is not None
        try:
            self._connection = connection = self._connection or self._connect()
            connection.request(method, self._target, body, {**self._headers, **headers})
            answer = connection.getresponse()
            answer.read(_MAX_ANSWER_BYTES)
        except (OSError, ValueError, http.client.HTTPException) as error:
            self.close()
            if was_open and isinstance(error, ConnectionError | ssl.SSLEOFError):  # It was idle for too long.
                self.request(method, body, headers)
                return
            raise SendError(_reason(error)) from None
        if not answer.isclosed():
            self.close()
        if answer.status // 100 != 2:
            raise SendError(f"it answered {answer.status} {shorten(answer.reason, 60)}")

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _connect(self) -> http.client.HTTPConnection:
        parts, host = self._parts, self._parts.hostname or ""
        kind = http.client.HTTPSConnection if parts.scheme == "https" else http.client.HTTPConnection
        named = urllib.request.getproxies().get(parts.scheme)
        if not named or urllib.request.proxy_bypass(host):
            return kind(host, self._port or kind.default_port, timeout=_SECONDS)
        proxy = urlsplit(named if "://" in named else f"http://{named}")
        connection = kind(proxy.hostname or "", proxy.port or 80, timeout=_SECONDS)
        login = _basic("Proxy-Authorization", proxy.username, proxy.password)
        if parts.scheme == "https":
            connection.set_tunnel(host, self._port or kind.default_port, login)
        elif self._target.startswith("/"):
            self._target, self._headers = (
                f"http://{parts.netloc.rpartition('@')[2]}{self._target}",
                self._headers | login,
            )
        return connection


class Webhook:
    """It signs as the Standard Webhooks specification says."""

    def __init__(self, channel: Channel) -> None:
        self._endpoint, secret = Endpoint(channel.webhook), filled(channel.secret)
        try:
            self._key = (
                base64.b64decode(secret[6:], validate=True) if secret[:6] == "whsec_" else to_bytes(secret)
            )
        except binascii.Error:
            raise SendError('a secret that starts with "whsec_" must go on in base64') from None

    def send(self, id: str, body: bytes) -> None:
        now = int(time.time())
        headers = {"Content-Type": "application/json", "webhook-id": id, "webhook-timestamp": str(now)}
        if self._key:
            signature = hmac.digest(self._key, f"{id}.{now}.".encode() + body, "sha256")
            headers["webhook-signature"] = f"v1,{base64.b64encode(signature).decode()}"
        self._endpoint.request("POST", body, headers)


class Service:
    """Whatever an Apprise URL leads to."""

    def __init__(self, channel: Channel) -> None:
        extras.require("notifications", 'a channel with a "url"')
        import apprise

        logging.getLogger("apprise").propagate = False
        # With a limit of its own Apprise sends from a shared pool, which a few hung channels would fill.
        # Its sockets have their timeouts all the same.
        asset = apprise.AppriseAsset(service_timeout=0)
        self._apprise, self._url = apprise.Apprise(asset=asset), filled(channel.url)
        if not self._apprise.add(self._url):
            raise SendError('its "url" is not one that Apprise knows; a plain HTTP address is a "webhook"')

    def send(self, note: Note) -> None:
        result = self._apprise.notify(
            note.body, note.title, note.tone, body_format="text", log_level=logging.WARNING
        )
        if not result:  # Apprise says why only in its log.
            reason = next((each.message for each in result.logs()), "the service did not take the message")
            for part in re.findall(r"[\w.~+=-]{8,}", self._url.partition("://")[2]):
                reason = reason.replace(part, "...")
            raise SendError(shorten(reason, 300))


def _basic(header: str, user: str | None, password: str | None) -> dict[str, str]:
    login = f"{unquote(user or '')}:{unquote(password or '')}"
    return {header: f"Basic {base64.b64encode(login.encode()).decode()}"} if user else {}


def _reason(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, TimeoutError):
        return f"it did not answer within {_SECONDS}s"
    if isinstance(error, OSError):
        return f"it cannot be reached: {error.strerror or 'the connection was closed'}"
    return "its address or its answer is not valid HTTP"
