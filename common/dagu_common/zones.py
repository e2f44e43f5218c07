"""Time zones by name, and the host's own."""

import os
from datetime import UTC, tzinfo
from functools import cache
from zoneinfo import ZoneInfo


def zone_named(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'unknown time zone "{name}"; use a name such as Europe/Berlin') from None


@cache
def host_zone() -> tzinfo:
    """The host's zone with its daylight-saving rules, which `datetime.astimezone` would drop."""
    name = os.environ.get("TZ", "").lstrip(":") or os.path.realpath("/etc/localtime")
    try:
        return zone_named(name.rpartition("zoneinfo/")[2])
    except ValueError:
        pass
    try:
        with open(name if os.path.isabs(name) else "/etc/localtime", "rb") as file:
            return ZoneInfo.from_file(file, key="local time")
    except (OSError, ValueError):
        return UTC
