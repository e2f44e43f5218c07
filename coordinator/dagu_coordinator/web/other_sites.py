"""Telling our own pages' requests from those of another site.

This server runs commands, and a browser will carry another site's requests to it, along with any
password that it remembers. So a request that changes something must come from our own pages or from
no page at all. A server without credentials must also be called by a name that we know, or a site could
point its own name at 127.0.0.1 and become our origin.
"""

import re
from collections.abc import Mapping
from functools import lru_cache

from starlette.types import Scope

from dagu_common.config.web_addresses import origin_of
from dagu_common.protocol.addresses import is_loopback
from dagu_coordinator.web.reverse_proxy import Arrival

_CHANGING_GET = re.compile(r"/api/v[12]/dag-runs/[^/]+/[^/]+/dequeue")
_JSON = re.compile(r"application/json(?: *; *charset=[\w-]+)?", re.IGNORECASE)
_Headers = Mapping[str, str]


class OwnSite:
    def __init__(self, public_url: str, *, checks_names: bool) -> None:
        self._public_origin, self._checks_names = origin_of(public_url), checks_names
        self._public_name = _name_in(self._public_origin)

    def answers_to(self, headers: _Headers, arrival: Arrival) -> bool:
        # All of them, since a page that has become our origin can add X-Forwarded-Host by itself.
        hosts = (headers.get("host", ""), *arrival.forwarded_hosts)
        return all(self._allows(_name_in(host)) for host in hosts)

    def is_foreign(self, scope: Scope, headers: _Headers, arrival: Arrival) -> bool:
        reads = scope["method"] in ("GET", "HEAD")
        changes = not reads or bool(_CHANGING_GET.search(arrival.path or ""))
        # The browser's own verdict holds even behind a proxy that rewrites the Host.
        if (site := headers.get("sec-fetch-site")) is not None:
            opened = site == "none" or headers.get("sec-fetch-mode") == "navigate"
            return site != "same-origin" and (changes or not opened)
        # A module script is fetched with Origin and no other sign. These files are the same for everyone.
        if not changes and (arrival.path or "").startswith("/assets/"):
            return False
        if (origin := headers.get("origin")) is not None:
            return not self._is_ours(origin, headers, arrival)
        # Over plain HTTP to another machine a browser's GET has neither, and a page can hide its Referer.
        from_browser = "referer" in headers or headers.get("user-agent", "").startswith("Mozilla/")
        if reads and changes and from_browser:
            return not self._is_ours(headers.get("referer", ""), headers, arrival)
        return False

    def _allows(self, name: str) -> bool:
        return not self._checks_names or _is_local(name) or (bool(name) and name == self._public_name)

    def _is_ours(self, page: str, headers: _Headers, arrival: Arrival) -> bool:
        hosts = (headers.get("host", ""), *arrival.forwarded_hosts)
        if any(_is_at(page, host) for host in hosts):
            return True
        if not (origin := origin_of(page)):
            return False
        if self._public_origin:
            return origin == self._public_origin
        return self._is_from_button(origin, headers, arrival)

    def _is_from_button(self, origin: str, headers: _Headers, arrival: Arrival) -> bool:
        """For a proxy that replaces the Host or drops its port, so that our own origin is not known.

        No form can send JSON, and another site's script may only after a preflight, which we never grant.
        """
        name = _name_in(origin)
        if not _JSON.fullmatch(headers.get("content-type", "")) or not self._allows(name):
            return False
        if arrival.forwarded_hosts:
            return name in map(_name_in, arrival.forwarded_hosts)
        return name == _name_in(headers.get("host", "")) or origin == origin_of(headers.get("referer", ""))


def _is_at(url: str, host: str) -> bool:
    scheme, _, rest = url.lower().partition("://")
    default_port = ":443" if scheme == "https" else ":80"
    return bool(host) and rest.partition("/")[0] in (host.lower(), host.lower().removesuffix(default_port))


@lru_cache(maxsize=16)
def _name_in(address: str) -> str:
    """The name in a Host or an origin, or empty if it is neither."""
    found = re.fullmatch(r"(?:https?://)?(?:\[(.*)\]|([^:]*))(?::[0-9]*)?", address.lower())
    return (found[1] or found[2] or "") if found else ""


def _is_local(name: str) -> bool:
    return name == "127.0.0.1" or name.endswith(".localhost") or is_loopback(name)
