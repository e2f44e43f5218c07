"""Rows of the table."""

import operator
import os
import platform
import re
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Literal, NamedTuple

from bench.plan import Plan
from dagu_common import VERSION

HEADER = "| Measure | Figure | Median | Range | Target | Result |\n|---|---|--:|--:|---|---|"
_HOLDS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}

Target = tuple[Literal["at least", "at most", "under"], float]


class Row(NamedTuple):
    label: str
    samples: Sequence[float]
    unit: str = ""
    target: Target | None = None

    def line(self, measure: str) -> str:
        middle, target, result = median(self.samples), "", ""
        spread = f"{_number(min(self.samples))} to {_number(max(self.samples))}" if self.samples[1:] else ""
        if self.target:
            relation, bound = self.target
            target = f"{relation} {bound:g}{self.unit}"
            result = "met" if _HOLDS[relation](middle, bound) else "**missed**"
        return f"| {measure} | {self.label} | {_number(middle)}{self.unit} | {spread} | {target} | {result} |"


def ratio(label: str, over: Sequence[float], under: Sequence[float], target: Target | None = None) -> Row:
    """Samples are paired by repeat, since those were taken closest together."""
    return Row(label, [a / b for a, b in zip(over, under, strict=True)], "x", target)


def describe_machine(plan: Plan) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    disk = subprocess.check_output(["df", "--output=fstype", tempfile.gettempdir()], text=True).split()[-1]
    return (
        f"dagu-py {VERSION} on Python {platform.python_version()}; {len(os.sched_getaffinity(0))} cores of "
        f"{model[1] if model else platform.machine()}, {memory:.0f} GiB, {disk}; "
        f"load {os.getloadavg()[0]:.1f} at the start; repeats: {plan.repeats}."
        + ("\nThese are quick sizes, to which the targets do not apply." if plan.quick else "")
    )


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
