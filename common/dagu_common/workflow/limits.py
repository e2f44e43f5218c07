"""A run's limits on CPU and memory, in the quantities of Kubernetes."""

import re
from fractions import Fraction
from typing import Annotated, Any

from dagu_common.text import shorten
from dagu_common.workflow.fields import Node, shaped

_NUMBER = r"([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20})"


def _millicores(value: Any) -> int:
    match = re.fullmatch(f"{_NUMBER}(m?)", str(value).strip())
    amount = Fraction(match[1]) * (1 if match[2] else 1000) if match else Fraction(0)
    if not 0 < amount < 1 << 32 or amount.denominator > 1:
        raise ValueError(f'"{shorten(str(value), 60)}" is not a number of cores such as 2, 0.25 or 500m')
    return int(amount)


def _bytes(value: Any) -> int:
    match = re.fullmatch(f"{_NUMBER} ?(?:([kmgtpe])(i?))?b?", str(value).strip().lower())
    power = " kmgtpe".index(match[2] or " ") if match else 0
    amount = int(Fraction(match[1]) * (1024 if match[3] else 1000) ** power) if match else 0
    if not 0 < amount < 1 << 63:
        raise ValueError(f'"{shorten(str(value), 60)}" is not a size such as 512Mi or 2G')
    return amount


class Limits(Node):
    cpu: Annotated[int, shaped(_millicores, str)] = 0  # In thousandths of a core.
    memory: Annotated[int, shaped(_bytes, str)] = 0


class Resources(Node):
    limits: Limits | None = None
