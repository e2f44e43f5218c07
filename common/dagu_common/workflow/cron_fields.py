"""One field of a cron expression, expanded by croniter.

croniter sees a field only after a check, because it gives a meaning to some mistakes (`22-2` wraps
round, `R` is random), reads `9-9` as every hour, and does not say which field is wrong.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from dagu_common.text import to_bytes

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat")
LAST = -1  # As a day of the month, or as which of a month's Fridays.
_PLAIN = re.compile(r"(?:[*?]|(\w{1,4})(?:-(\w{1,4}))?)(?:/([0-9]{1,4}))?", re.ASCII)
_HASHED = re.compile(r"h(?:\(([0-9]{1,4})-([0-9]{1,4})\))?(?:/([0-9]{1,4}))?")
_NEAREST = re.compile(r"([0-9]{1,2})w")
_NTH = re.compile(rf"l[0-7]|(?:[0-7]|{'|'.join(WEEKDAYS)})#[1-5]")
_SHORTEST_MONTH = 28


class Field(NamedTuple):
    position: int
    name: str
    low: int
    high: int
    names: tuple[str, ...] = ()


MINUTE, HOUR = Field(0, "minute", 0, 59), Field(1, "hour", 0, 23)
DAY, MONTH = Field(2, "day of month", 1, 31), Field(3, "month", 1, 12, MONTHS)
WEEKDAY = Field(4, "day of week", 0, 6, WEEKDAYS)
FIELDS = (MINUTE, HOUR, DAY, MONTH, WEEKDAY)


class Expansion(NamedTuple):
    text: str  # As croniter is to read it, with any `H` settled.
    values: frozenset[int]
    restricted: bool = True
    nearest: bool = False  # `15W`
    nth: frozenset[tuple[int, int]] = frozenset()  # `FRI#3` is (5, 3), and `L5` is (5, LAST).


def is_hashed(word: str) -> bool:
    return bool(_HASHED.fullmatch(word))


def expand(word: str, field: Field, name: str) -> Expansion:
    """`word` is in lower case, and `name` settles an `H`."""
    if not (hashed := _HASHED.fullmatch(word)):
        return _expand_list(word, field)
    low, high, step = _hash_range(hashed, field)
    values = _ask_croniter(f"h({low}-{high})" + (f"/{step}" if step else ""), field, name).values
    return _expand_list(",".join(map(str, sorted(values))), field)


def possibilities(word: str, field: Field) -> list[frozenset[int]]:
    """The values that the field has under one name or another."""
    if not (hashed := _HASHED.fullmatch(word)):
        return [_expand_list(word, field).values]
    low, high, step = _hash_range(hashed, field)
    choices = range(low, high + 1)
    step = step or len(choices)
    return [frozenset(choices[start::step]) for start in range(min(step, len(choices)))]


@lru_cache(maxsize=4096)
def _expand_list(word: str, field: Field) -> Expansion:
    parts = dict.fromkeys(word.split(","))
    if field is DAY and (nearest := _NEAREST.fullmatch(word)):
        return _ask_croniter(f"{_number(nearest[1], field)}w", field)._replace(nearest=True)
    if field is WEEKDAY and all(map(_NTH.fullmatch, parts)):
        return _ask_croniter(",".join(parts), field)
    expansion = _ask_croniter(",".join(_checked(part, field) for part in parts), field)
    return expansion._replace(restricted=parts.keys().isdisjoint(("*", "?", "*/1", "?/1")))


def _ask_croniter(text: str, field: Field, name: str = "") -> Expansion:
    from croniter import croniter  # Slow to import, and most commands meet no cron expression.

    expression = " ".join(text if each is field else "*" for each in FIELDS)
    fields, nth = croniter.expand(expression, hash_id=to_bytes(name))
    found = fields[field.position]
    values = range(field.low, field.high + 1) if "*" in found else map(_ordinal, found)
    pairs = ((int(weekday), _ordinal(which)) for weekday in nth for which in nth[weekday])
    return Expansion(text, frozenset(values), nth=frozenset(pairs))


def _ordinal(value: int | str) -> int:
    return LAST if value == "l" else int(value)


def _checked(part: str, field: Field) -> str:
    """An item of a list, in a spelling that croniter reads as cron does."""
    if part == "l" and field is DAY:
        return part
    if is_hashed(part) or (field is DAY and _NEAREST.fullmatch(part)):
        raise ValueError(f'"{part}" cannot be part of a list')
    if field is WEEKDAY and _NTH.fullmatch(part):
        raise ValueError(f'"{part}" cannot be in a list with plain days of the week')
    if not (match := _PLAIN.fullmatch(part)):
        raise ValueError(f'"{part}" is not a valid {field.name}')
    low, high, _ = _bounds(match, field)
    return str(low) if low == high else part.replace("?", "*")


def _hash_range(match: re.Match[str], field: Field) -> tuple[int, int, int]:
    low, high, step = _bounds(match, field)
    if low == high:
        raise ValueError(f'"{match[0]}" leaves nothing to choose')
    # Otherwise one monthly DAG in ten would miss some months, for no reason but its name.
    return low, _SHORTEST_MONTH if field is DAY and not match[1] else high, step


def _bounds(match: re.Match[str], field: Field) -> tuple[int, int, int]:
    """A range's ends, and its step or 0."""
    first, last, step = match.groups()
    low = _number(first, field) if first else field.low
    high = _number(last, field) if last else max(low, field.high)
    if low > high and last != "sun":
        raise ValueError(f'the {field.name} range "{match[0]}" runs backwards')
    if step and not int(step):
        raise ValueError(f'the step in "{match[0]}" is zero')
    return low, 7 if low > high else high, int(step or 0)


def _number(word: str, field: Field) -> int:
    if word in field.names:
        return field.names.index(word) + field.low
    high = 7 if field is WEEKDAY else field.high
    if not word.isdigit() or not field.low <= int(word) <= high:
        raise ValueError(f'the {field.name} must be from {field.low} to {high}, not "{word}"')
    return int(word)
