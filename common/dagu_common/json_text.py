"""JSON as steps pass it around: read within limits, picked apart by path, and written compactly."""

import json
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dagu_common.text import WrittenFloat

MAX_JSON_DEPTH = 200  # Whatever walks the data later must stay within Python's recursion limit.
# JSON can spell half of a surrogate pair. Those left out here stand for bytes that are not UTF-8.
_HALF_PAIR = re.compile("[\ud800-\udc7f\udd00-\udfff]")


def parse_json(text: str, number: Callable[[str], float] = float) -> Any:
    """JSON that can be written out again, or ValueError. `json.loads` also takes NaN and 1e999."""

    def finite(written: str) -> float:
        if not math.isfinite(value := number(written)):
            raise ValueError(f"{written[:40]} is not a finite number")
        return value

    with suppress(RecursionError):
        data = json.loads(text, parse_float=finite, parse_constant=finite)
        level = [data]
        for _ in range(MAX_JSON_DEPTH + 1):
            if not (nested := [each for each in level if isinstance(each, dict | list)]):
                return data
            level = [item for each in nested for item in (each.values() if isinstance(each, dict) else each)]
    raise ValueError(f"nesting is deeper than the limit of {MAX_JSON_DEPTH}")


def select(data: Any, path: str) -> Any:
    """Follow a path such as `.items[0].name` into JSON data, or raise LookupError."""
    for key in re.findall(r"[^.\[\]]+", path):
        if isinstance(data, list) and key.isdecimal() and len(key) < 20:
            data = data[int(key)]
        elif isinstance(data, dict):
            data = data[key]
        else:
            raise KeyError(key)
    return data


def as_text(data: Any) -> str:
    """JSON data as it is inserted into text: a string bare, and anything else as compact JSON."""
    if isinstance(data, WrittenFloat):
        return data.text
    return _encodable(str(data)) if isinstance(data, str) else to_json(data)


def to_json(data: Any) -> str:
    return _encodable(json.dumps(data, separators=(",", ":"), ensure_ascii=False))


def _encodable(text: str) -> str:
    return text if text.isascii() else _HALF_PAIR.sub("\ufffd", text)
