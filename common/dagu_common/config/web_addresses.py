"""The addresses that say how a proxy presents the web server, checked and put in one spelling."""

import ipaddress
import re
from urllib.parse import urlsplit

from dagu_common.text import shorten

_DEFAULT_PORTS = {"http": 80, "https": 443}
# Nothing that needs escaping, and nothing that a browser would resolve to another place.
_PREFIX = re.compile(r"(?:/(?!\.\.?(?:/|\Z))[A-Za-z0-9._~@:+=-]+)*")


def is_prefix(path: str) -> bool:
    return bool(_PREFIX.fullmatch(path))


def origin_of(url: str) -> str:
    """As a browser writes it in `Origin`. Empty unless it is a valid HTTP URL."""
    try:
        parts = urlsplit(url)
        name, port = parts.hostname or "", parts.port
        name = f"[{ipaddress.IPv6Address(name)}]" if ":" in name else name.encode("idna").decode()
    except ValueError:
        return ""
    if parts.scheme not in _DEFAULT_PORTS or port == 0 or not re.fullmatch(r"[a-z0-9._-]+|\[.*\]", name):
        return ""
    return f"{parts.scheme}://{name}" + ("" if port in (None, _DEFAULT_PORTS[parts.scheme]) else f":{port}")


def base_url(text: str, example: str) -> str:
    if not text:
        return ""
    if re.match(r"[^/]*(?://)?[^/]*@", text):
        raise ValueError("the URL cannot hold a user name or a password")
    if not (origin := origin_of(text)) or re.search(r"[?#\s]", text):
        raise ValueError(f'expected a URL such as {example}, not "{shorten(text, 200)}"')
    if not is_prefix(path := urlsplit(text).path.rstrip("/")):
        raise ValueError(f'expected a plain path such as /tools/dagu in the URL, not "{shorten(path, 200)}"')
    return origin + path


def network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text, strict=False))
    except ValueError:
        example = "an IP address or a range such as 10.0.0.0/8"
        raise ValueError(f'expected {example}, not "{shorten(text, 100)}"') from None
