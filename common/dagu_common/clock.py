"""Instants and durations. Both are whole milliseconds, instants counted from the Unix epoch."""

import re
import time
from datetime import UTC, datetime, tzinfo

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
LONGEST = 36_500 * DAY

_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": 1, "us": 1e-3, "ns": 1e-6}
_TOKEN = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?)(ms|us|ns|[wdhms])")


def now() -> int:
    return time.time_ns() // 1_000_000


def to_datetime(instant: int, zone: tzinfo = UTC) -> datetime:
    return datetime.fromtimestamp(instant / 1000, zone)


def to_instant(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


def rfc3339(instant: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(instant // SECOND))


def parse_instant(text: str, zone: tzinfo | None = None, *, end_of_day: bool = False) -> int:
    """An RFC 3339 time. With `zone`, a date or a time without an offset is read in it."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError(f'"{text}" is not a time such as 2026-03-12T14:00:00Z') from None
    if end_of_day and len(text.strip()) <= len("2026-01-31"):
        moment = moment.replace(hour=23, minute=59, second=59, microsecond=999_000)
    if moment.tzinfo is None:
        if zone is None:
            raise ValueError(f'"{text}" needs an offset: end it with Z or one such as +02:00')
        moment = moment.replace(tzinfo=zone)
    if not 1970 <= moment.year <= 2500:
        raise ValueError(f'"{text}" is outside the years 1970 to 2500')
    return to_instant(moment)


def parse_duration(text: str) -> int:
    """A sum of numbers with units, such as `2d12h` or `1.5s`. Only zero needs no unit."""
    text = text.strip()
    if text == "0":
        return 0
    if not text or _TOKEN.sub("", text):
        raise ValueError(f'"{text}" is not a duration such as 90s, 15m, 6h or 2d12h')
    total = round(sum(float(number) * _UNITS[unit] for number, unit in _TOKEN.findall(text)))
    if total > LONGEST:
        raise ValueError(f'"{text}" is longer than 100 years')
    return total


def format_duration(duration: int) -> str:
    """The exact form, which `parse_duration` reads back."""
    parts = []
    for unit in ("d", "h", "m", "s", "ms"):
        count, duration = divmod(duration, int(_UNITS[unit]))
        if count:
            parts.append(f"{count}{unit}")
    return "".join(parts) or "0s"


def format_elapsed(duration: int) -> str:
    """A measured duration, as precise as a reader cares about."""
    if duration < SECOND:
        return f"{max(duration, 0)}ms"
    if duration < MINUTE:
        return f"{duration / SECOND:.1f}s"
    return format_duration(duration - duration % (SECOND if duration < HOUR else MINUTE))
