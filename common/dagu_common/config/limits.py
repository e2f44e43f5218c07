"""The settings that size pools and rate limits. In a variable they are written as `warehouse=4,api=2`."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dagu_common.clock import DAY, parse_duration
from dagu_common.config.kinds import LABELS, Kind, integer, under
from dagu_common.text import shorten

T = TypeVar("T")
_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,63}", re.ASCII)
_MAX_NAMES, _MAX_RATE, _LONGEST_PERIOD = 1000, 100_000, 31 * DAY


class Rate(NamedTuple):
    """No span of `period` has more than `starts`."""

    starts: int
    period: int


def _by_name(parse: Callable[[str], T], value: Any) -> dict[str, T]:
    if len(given := LABELS.parse(value)) > _MAX_NAMES:
        raise ValueError(f"there are more than the limit of {_MAX_NAMES:,}")
    for name in (each for each in given if not _NAME.fullmatch(each)):
        raise ValueError(f'the name "{shorten(name, 80)}" must be up to 64 letters, digits and . _ -')
    return {name: under(name, parse, text) for name, text in given.items()}


def _rate(text: str) -> Rate:
    starts, slash, period = (part.strip() for part in text.partition("/"))
    if not slash or not period:
        raise ValueError(f'expected a number and a period, such as 100/1m, not "{shorten(text, 80)}"')
    rate = Rate(
        integer(1, _MAX_RATE).parse(starts), parse_duration(f"1{period}" if period.isalpha() else period)
    )
    if not 0 < rate.period <= _LONGEST_PERIOD:
        raise ValueError("the period must be from 1ms to 31d")
    return rate


POOLS = Kind("name=size,...", partial(_by_name, integer(1).parse), {"type": "object"})
RATES = Kind("name=count/period,...", partial(_by_name, _rate), {"type": "object"})
