"""Times, states and counts as a page words them."""

import re
from datetime import tzinfo
from functools import lru_cache
from typing import NamedTuple

from dagu_common.clock import DAY, HOUR, MINUTE, SECOND, format_elapsed, rfc3339, to_datetime
from dagu_common.text import format_size

_WORDS = {
    "partially_succeeded": "Partly succeeded",
    "catchup": "Catch-up",
    "scheduler": "Scheduled",
    "subdag": "Child",
    "half_open": "Half-open",
    "paused_manual": "Paused",
    "paused_invalid": "Paused: broken file",
    "first": "First",
    "automatic": "Automatic retry",
    "handlers": "Handlers only",
}


class Times(NamedTuple):
    now: int
    zone: tzinfo

    def relative(self, at: int) -> str:
        """Such as `5m ago` or `in 2h 10m`."""
        distance = abs(at - self.now)
        if distance < SECOND:
            return "now"
        return f"in {_rough(distance)}" if at > self.now else f"{_rough(distance).split()[0]} ago"

    def short(self, at: int, seconds: bool = False) -> str:
        return _short(at, seconds, self.zone, self.now // HOUR * HOUR)

    def full(self, at: int) -> str:
        return f"{to_datetime(at, self.zone):%Y-%m-%d %H:%M:%S %Z}"

    def machine(self, at: int) -> str:
        return rfc3339(at)

    def field(self, at: int) -> str:
        """The value of a `datetime-local` input."""
        return f"{to_datetime(at, self.zone):%Y-%m-%dT%H:%M}"

    def took(self, started_at: int | None, finished_at: int | None) -> str:
        return format_elapsed((finished_at or self.now) - started_at) if started_at else ""


@lru_cache(maxsize=4096)
def _short(at: int, seconds: bool, zone: tzinfo, hour: int) -> str:
    """The year is left out if it is that of `hour`."""
    moment = to_datetime(at, zone)
    year = "" if moment.year == to_datetime(hour, zone).year else f" {moment.year}"
    time = f"{moment:%H:%M:%S}" if seconds or moment.second else f"{moment:%H:%M}"
    return f"{moment:%a} {moment.day} {moment:%b}{year}, {time}"


def _rough(duration: int) -> str:
    if duration < MINUTE:
        return f"{duration // SECOND}s"
    if duration < HOUR:
        return f"{duration // MINUTE}m"
    if duration < DAY:
        return f"{duration // HOUR}h {duration % HOUR // MINUTE}m".removesuffix(" 0m")
    return f"{duration // DAY}d {duration % DAY // HOUR}h".removesuffix(" 0h")


@lru_cache(maxsize=64)
def word(label: str) -> str:
    """A state, trigger or other label of the store's, as a reader would say it."""
    return _WORDS.get(label) or sentence(label.replace("_", " "))


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def size(count: int) -> str:
    """With one decimal at most, since `1.062 KiB` reads as a thousand of them in much of the world."""
    number, unit = format_size(count).split()
    return f"{round(float(number), 1):g} {unit}"


def short_id(run_id: str) -> str:
    """Generated ids begin alike, so their ends tell them apart."""
    generated = re.fullmatch(r"(?:sched|catchup)-.*-(\d{8}T\d{6})|[0-9a-f-]{23}-([0-9a-f]{12})", run_id)
    return f"…{generated[1] or generated[2]}" if generated else run_id
