"""Which servers a step may talk to, and how it introduces itself to them."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote, urlsplit

from dagu_worker.errors import StepError
from dagu_worker.file_access import open_regular
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.redis.commands import Command, command
from dagu_worker.steps.redis.options import Server
from dagu_worker.steps.tls_client import root_cause
from dagu_worker.steps.user_files import absolute

if TYPE_CHECKING:
    import ssl


class UnreachableError(StepError):
    """No command has run, so it is safe to try again."""


@dataclass(frozen=True)
class Refusal:
    """A server's error reply."""

    text: str

    @property
    def code(self) -> str:
        return self.text.partition(" ")[0]


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def read(cls, text: str, usual_port: int) -> "Address":
        parts = re.fullmatch(r"\[?([\w.:%-]+?)\]?(?::(\d{1,5}))?", text.strip())
        if not parts or not 0 < (port := int(parts[2] or usual_port)) < 65536:
            raise StepError('each of "sentinel_addrs" and "cluster_addrs" must be of the form host:port')
        return cls(parts[1], port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class Servers:
    mode: str
    addresses: tuple[Address, ...]  # The server, the sentinels, or some nodes.
    master: str
    username: str
    password: str = field(repr=False)
    db: int
    tls: "ssl.SSLContext | None"
    retries: int

    def login(self) -> list[Command]:
        user = [self.username] * bool(self.username)
        return [command("AUTH", *user, self.password)] if user or self.password else []


def servers_of(context: StepContext, options: Server) -> Servers:
    """It reads certificates, so call it in a thread."""
    options = _with_url(options) if options.url.strip() else options
    if not re.fullmatch(r"[\w.:%-]+", host := options.host.strip().strip("[]")):
        raise StepError('"host" must be a name or an address; give a URL as "url"')
    listed = {
        "sentinel": [Address.read(each, 26379) for each in options.sentinel_addrs],
        "cluster": [Address.read(each, 6379) for each in options.cluster_addrs],
    }
    return Servers(
        mode=options.mode,
        addresses=tuple(listed.get(options.mode) or [Address(host, options.port)]),
        master=options.sentinel_master,
        username=options.username,
        password=options.password.strip("\r\n"),  # A secret read from a file usually ends in a newline.
        db=options.db,
        tls=_tls(context, options),
        retries=options.max_retries,
    )


def _with_url(options: Server) -> Server:
    with suppress(ValueError):
        url = urlsplit(options.url.strip())
        is_plain = re.fullmatch(r"/?\d{0,9}", url.path) and not (url.query or url.fragment)
        if url.scheme in ("redis", "rediss") and url.hostname and is_plain:
            parts = {
                "host": url.hostname,
                "port": url.port or 6379,
                "username": unquote(url.username or "") or options.username,
                "password": unquote(url.password or "") or options.password,
                "db": int(url.path[1:] or options.db),
                "tls": url.scheme == "rediss" or options.tls,
            }
            return options.model_copy(update=parts)
    raise StepError(
        '"url" is not of the form redis://user:password@host:6379/0, or rediss://; '
        "write a password's / ? # and % as %2F %3F %23 and %25"
    )


def _tls(context: StepContext, options: Server) -> "ssl.SSLContext | None":
    import ssl

    if not (options.tls or options.tls_ca or options.tls_cert or options.tls_skip_verify):
        return None
    paths = {}
    for key in ("tls_ca", "tls_cert", "tls_key"):
        if path := getattr(options, key):
            paths[key] = absolute(context, path, key)
            open_regular(paths[key], f"read the {key} file").close()
    try:
        tls = ssl.create_default_context(cafile=paths.get("tls_ca"))
        if options.tls_cert:  # With no password given, OpenSSL would ask the terminal for one.
            tls.load_cert_chain(paths["tls_cert"], paths.get("tls_key"), password="")
    except OSError as error:
        reason = root_cause(error) if getattr(error, "reason", None) else "it is not PEM, or is encrypted"
        raise StepError(f"cannot load {' or '.join(paths)}: {reason}") from None
    if options.tls_skip_verify:
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    return tls
