"""Expectations that compare numbers, such as `num:>=1`."""

import operator
import re
from decimal import Decimal

from dagu_common.text import shorten

PREFIX = "num:"
_OPERATORS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
_COMPARISON = re.compile(rf"{PREFIX}\s*+({'|'.join(_OPERATORS)})(.*)", re.DOTALL)
_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]{1,4})?")


def checked(expected: str) -> str:
    """The number may be a reference, whose value only a run has."""
    if expected.startswith(PREFIX):
        _, operand = _parts(expected)
        if "$" not in operand:
            _number(operand)
    return expected


def holds(value: str, expected: str) -> bool:
    """Raises ValueError if either side is not a number."""
    sign, operand = _parts(expected)
    return bool(_OPERATORS[sign](_number(value), _number(operand)))


def _parts(expected: str) -> tuple[str, str]:
    if not (match := _COMPARISON.fullmatch(expected)):
        raise ValueError(f'"{PREFIX}" needs one of {" ".join(_OPERATORS)} and a number, as in "{PREFIX}>=1"')
    return match[1], match[2]


def _number(text: str) -> Decimal:
    if not _NUMBER.fullmatch(text := text.strip()):
        # It is quoted whole or not at all: a cut through a secret would defeat the masking.
        shown = f'"{shorten(text, 1000)}"' if len(text) <= 200 else "a long value"
        raise ValueError(f'"{PREFIX}" compares numbers, and {shown} is not one')
    return Decimal(text)
