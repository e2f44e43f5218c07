"""When a cron expression fires, found by watching a wall clock. It shares no code with the product."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo


def at(text):
    """The instant of a UTC time such as `2026-03-12 14:00`."""
    return round(datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp() * 1000)


def firings(matches, zone, start, end, *, real_time=False, step=1):
    """Instants after `start` and before `end`, looking at the clock every `step` minutes."""
    readings, tick = _readings(zone, start, end, step), timedelta(minutes=step)
    found, latest = [], readings[0][1]
    for instant, wall in readings[1:]:
        fires = real_time and matches(wall)
        while not real_time and latest < wall:  # Every time of day that the clock has newly reached.
            latest += tick
            fires = fires or matches(latest)
        if fires:
            found.append(instant)
    return found


@lru_cache(maxsize=64)
def _readings(zone, start, end, step):
    return [
        (instant, datetime.fromtimestamp(instant // 1000, ZoneInfo(zone)).replace(tzinfo=None, fold=0))
        for instant in range(start, end, step * 60_000)
    ]
