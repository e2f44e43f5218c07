"""What a request was before a reverse proxy rewrote it: who sent it, to which name, and under which prefix.

The scheme is not needed, since every address that we give out is a path.
"""

import ipaddress
import re
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.types import Scope

from dagu_common.config import Config
from dagu_common.config.web_addresses import is_prefix
from dagu_common.errors import InvalidError

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address
_OWN_PATHS = re.compile(r"/(?:api|assets|dags|dag-runs|system)(?:/.*)?")


class Arrival(NamedTuple):
    client: str
    forwarded_hosts: list[str]
    root: str  # What the client puts before each of our paths.
    path: str | None  # What follows the root. None if the request is for something outside it.


def base_path(config: Config) -> str:
    return f"/{config.base_path.strip('/')}".rstrip("/")


class Proxies:
    def __init__(self, config: Config) -> None:
        self._base, self._public_path = base_path(config), urlsplit(config.public_url).path
        self._trusted = [ipaddress.ip_network(each) for each in config.trusted_proxies]

    def arrival(self, scope: Scope) -> Arrival:
        peer = (scope.get("client") or [""])[0]
        if not self._trusted or not self._trusts(_address(peer)):
            return Arrival(peer, [], *self._split(scope["path"], ""))
        headers = Headers(scope=scope)
        hops = _listed(headers, "x-forwarded-for") or _listed(headers, "x-real-ip")
        place = self._split(scope["path"], "" if self._public_path else _forwarded_prefix(headers))
        return Arrival(self._client(peer, hops), _listed(headers, "x-forwarded-host"), *place)

    def _trusts(self, address: _Address | None) -> bool:
        return address is not None and any(address in network for network in self._trusted)

    def _client(self, peer: str, hops: list[str]) -> str:
        """Each proxy appends its peer, so what stands before the last stranger is only its claim."""
        client = peer
        for address in map(_address, reversed(hops)):
            client = str(address or client)
            if not self._trusts(address):
                break
        return client

    def _split(self, path: str, forwarded: str) -> tuple[str, str | None]:
        base, public = self._base, self._public_path or forwarded
        if not public:
            return base, _below(base, path)
        # Nothing says whether the proxy strips its prefix, so both are served. One such as /dags looks like
        # a path of our own, and counts as stripped unless it is the base path.
        if not _OWN_PATHS.fullmatch(public) and (rest := _below(public, path)) is not None:
            return public, rest
        if base and (rest := _below(base, path)) is not None:
            return (public + base if forwarded and not public.endswith(base) else public), rest
        return public, "/" + path.lstrip("/")  # nginx's `location /dagu` leaves a second slash.


def _below(prefix: str, path: str) -> str | None:
    return path.removeprefix(prefix) if path == prefix or path.startswith(f"{prefix}/") else None


def _listed(headers: Headers, name: str) -> list[str]:
    """A proxy may add to the header's line, or add a line."""
    return [word for line in headers.getlist(name) for part in line.split(",") if (word := part.strip())]


def _forwarded_prefix(headers: Headers) -> str:
    parts = [part.rstrip("/") for part in _listed(headers, "x-forwarded-prefix")]
    if not all(map(is_prefix, parts)):
        raise InvalidError("X-Forwarded-Prefix must be a plain path such as /dagu")
    return "".join(parts)


def _address(text: str) -> _Address | None:
    """Some balancers add the port."""
    with_port = re.fullmatch(r"\[(.*)\](?::[0-9]+)?|([0-9.]+):[0-9]+", text)
    try:
        address = ipaddress.ip_address(with_port[1] or with_port[2] if with_port else text)
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, ipaddress.IPv6Address) else address
