"""Which proxy a request goes through, from the variables that Go and curl read.

Nothing is looked up: a range in `NO_PROXY` matches a URL that holds an address, and never one with a name.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

Host = str | IPv4Address | IPv6Address
_DEFAULT_PORTS = {"http": 80, "https": 443}
# Without brackets, the last part of an IPv6 address is never taken for a port.
_WITH_PORT = re.compile(r"(\[.*\]|[^:]*):([0-9]{1,5})")


def proxy_for(scheme: str, host: str, port: int | None, environ: Mapping[str, str]) -> str | None:
    """The proxy's URL, or None to connect directly."""
    proxy = _variable(f"{scheme}_proxy", environ) or _variable("all_proxy", environ)
    target = _host(host)
    if not proxy or (target == "localhost" if isinstance(target, str) else target.is_loopback):
        return None
    entries = _variable("no_proxy", environ).lower().replace(",", " ").split()
    if any(_exempts(entry, scheme, target, port or _DEFAULT_PORTS[scheme]) for entry in entries):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _variable(name: str, environ: Mapping[str, str]) -> str:
    return environ.get(name, "").strip() or environ.get(name.upper(), "").strip()


def _host(text: str) -> Host:
    """One spelling for each host."""
    name = text.lower().removesuffix(".")
    with suppress(ValueError):
        address = ip_address(name.partition("%")[0])
        return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address
    with suppress(UnicodeError):
        return name.encode("idna").decode()
    return name


def _exempts(entry: str, scheme: str, host: Host, port: int) -> bool:
    if entry == "*":
        return True
    entry = entry.removeprefix(f"{scheme}://").removesuffix("/")
    if parts := _WITH_PORT.fullmatch(entry):
        if int(parts[2]) != port:
            return False
        entry = parts[1]
    return _covers_name(entry, host) if isinstance(host, str) else _covers_address(entry, host)


def _covers_name(entry: str, name: str) -> bool:
    only_below = entry.startswith((".", "*."))
    domain = _host(entry.partition(".")[2] if only_below else entry)
    if not domain or not isinstance(domain, str):
        return False
    return name.endswith(f".{domain}") or (name == domain and not only_below)


def _covers_address(entry: str, address: IPv4Address | IPv6Address) -> bool:
    entry = re.sub(r"^\[(.*)\]", r"\1", entry)
    if "/" not in entry:
        return _host(entry) == address
    try:
        return address in ip_network(entry, strict=False)
    except ValueError:
        return False
