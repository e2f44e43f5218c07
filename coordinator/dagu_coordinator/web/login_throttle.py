"""Slowing failed logins: each address may fail a few times at once, and then at a steady rate.

The wait never grows, so that one client with a stale password cannot lock out for long the
others behind the same proxy.
"""

import ipaddress

BURST = 5
SECONDS_PER_FAILURE = 2.0
MAX_ADDRESSES = 10_000


class Throttle:
    def __init__(self, burst: int = BURST, seconds_each: float = SECONDS_PER_FAILURE) -> None:
        self._burst, self._seconds_each = burst, seconds_each
        self._forgiven_at: dict[str, float] = {}  # Oldest failure first.

    def wait(self, address: str, now: float) -> float:
        """How many seconds until this address may try again."""
        forgiven_at = self._forgiven_at.get(_network(address), now) if self._forgiven_at else now
        return max(0.0, forgiven_at - now - (self._burst - 1) * self._seconds_each)

    def count(self, address: str, now: float) -> None:
        key = _network(address)
        self._forgiven_at[key] = max(now, self._forgiven_at.pop(key, now)) + self._seconds_each
        if len(self._forgiven_at) > MAX_ADDRESSES:
            del self._forgiven_at[next(iter(self._forgiven_at))]


def _network(address: str) -> str:
    """One IPv6 host has a whole /64 to choose its addresses from."""
    if ":" not in address:
        return address
    parsed = ipaddress.IPv6Address(address)
    return str(parsed.ipv4_mapped or ipaddress.IPv6Network((int(parsed), 64), strict=False))
