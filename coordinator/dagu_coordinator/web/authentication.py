"""Who may call the web server. It is open only on loopback, or by an explicit `auth.mode: none`."""

import base64
import hashlib
import hmac
import os
import secrets
import tempfile
from collections.abc import Iterable
from contextlib import suppress

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.errors import DaguError, explain
from dagu_common.protocol.addresses import is_loopback
from dagu_common.text import shorten, to_bytes

DEFAULT_USERNAME = "admin"
PASSWORD_FILE = "web-password"


class Credentials:
    """A token also serves as a basic password, under any name, since a browser cannot send it otherwise."""

    def __init__(self, username: str, password: str, tokens: Iterable[str]) -> None:
        self._username = shorten(username, 100)
        self._logins = [_digest(to_bytes(f"{username}:{password}"))] if password else []
        self._tokens = [_digest(to_bytes(token)) for token in tokens]

    def name_in(self, authorization: str) -> str:
        """For one that is accepted. Beside a token a client may give any name, so none is believed."""
        with suppress(ValueError):
            if _is_among(
                base64.b64decode(authorization.partition(" ")[2].strip(), validate=True), self._logins
            ):
                return self._username
        return "a token's holder"

    def accept(self, authorization: bytes) -> bool:
        scheme, _, value = authorization.partition(b" ")
        if scheme.lower() == b"bearer":
            return _is_among(value.strip(), self._tokens)
        try:
            login = base64.b64decode(value.strip(), validate=True) if scheme.lower() == b"basic" else b""
        except ValueError:
            return False
        return _is_among(login, self._logins) | _is_among(login.partition(b":")[2], self._tokens)


def required_credentials(config: Config) -> Credentials | None:
    """None if the server is open."""
    configured = bool(config.auth_username or config.auth_password or config.auth_tokens)
    if config.auth_mode == "none":
        if configured or config.public_url or not is_loopback(config.host):
            logfmt.warning("auth.mode is none: anyone who can reach the web port can run commands")
        return None
    if config.auth_mode not in ("", "basic"):
        logfmt.warning("This auth.mode is not supported, so basic is used", mode=config.auth_mode)
    # A key such as `auth.oidc` has no effect here, but whoever wrote it did not want an open server.
    wanted = config.auth_mode or any('unknown setting "auth' in warning for warning in config.warnings)
    if is_loopback(config.host) and not configured and not wanted:
        if config.public_url:
            logfmt.warning("There are no credentials: anyone whom the proxy lets in can run commands")
        return None
    username, password = config.auth_username or DEFAULT_USERNAME, config.auth_password
    if not password and (config.auth_username or not config.auth_tokens):
        password = _stored_password(os.path.join(config.data_dir, PASSWORD_FILE), username)
    return Credentials(username, password, config.auth_tokens)


def _stored_password(path: str, username: str) -> str:
    try:
        generated = "" if os.path.exists(path) else _generate(path)
        with open(path, "rb") as file:
            password = file.read().decode(errors="surrogateescape").strip()
    except OSError as error:
        raise DaguError(f"cannot keep the web password in {path}: {explain(error)}") from None
    if not password:
        raise DaguError(f"{path} is empty; remove it to have a new password generated")
    if password == generated:
        logfmt.warning(
            "Generated a web password, shown only this once", username=username, password=password, path=path
        )
    else:
        logfmt.info("The web password is the one generated earlier", username=username, path=path)
    return password


def _generate(path: str) -> str:
    """The file appears whole, with mode 0600, and of two first starts at once one wins."""
    password = secrets.token_urlsafe(18)
    with tempfile.NamedTemporaryFile("w", dir=os.path.dirname(path), prefix=".") as draft:
        print(password, file=draft, flush=True)
        os.fsync(draft.fileno())
        with suppress(FileExistsError):
            os.link(draft.name, path)
    return password


def _digest(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()


def _is_among(secret: bytes, digests: list[bytes]) -> bool:
    """Takes the same time whichever one matches, and whatever their lengths."""
    digest = _digest(secret)
    return sum(hmac.compare_digest(digest, each) for each in digests) > 0
