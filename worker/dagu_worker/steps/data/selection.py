"""The part of jq's language that names one value: keys, indexes and slices."""

import json
import re
from collections.abc import Iterator
from typing import Any

from dagu_common.text import shorten
from dagu_worker.errors import StepError

_QUOTED, _INDEX = r'"(?:[^"\\]|\\.)*"', r"-?[0-9]{1,18}"
_PART = re.compile(
    rf"""(?: \.(?P<name>[^\W\d][\w-]*) | \.(?P<quoted>{_QUOTED})
    | \.?\[\s*(?: (?P<inner>{_QUOTED}|{_INDEX}) | (?P<start>{_INDEX})?\s*:\s*(?P<stop>{_INDEX})? )\s*\]
    )(?P<optional>\?)?""",
    re.VERBOSE,
)
_KINDS = {dict: "a map", list: "a list", str: "text", bool: "true or false"}
Key = str | int | slice


def checked_path(path: str) -> str:
    try:
        list(_parts(path))
    except ValueError:
        raise ValueError(
            f'"{shorten(path, 60)}" is not a path such as .items[0].name; for a jq program, use jq.filter'
        ) from None
    return path


def _parts(path: str) -> Iterator[tuple[Key, re.Match[str]]]:
    path, at = path.strip(), 0
    if not path.startswith("."):
        raise ValueError(path)
    while path != "." and at < len(path):
        if not (part := _PART.match(path, at)):
            raise ValueError(path)
        if literal := part["quoted"] or part["inner"]:
            yield json.loads(literal), part
        else:
            yield part["name"] or slice(*(each and int(each) for each in part.group("start", "stop"))), part
        at = part.end()


def select(data: Any, path: str) -> Any:
    """As in jq, what is absent is null, and a key of the wrong kind is an error."""
    for key, part in _parts(path):
        if isinstance(data, dict) and isinstance(key, str):
            data = data.get(key)
        elif isinstance(data, list) and isinstance(key, int):
            data = data[key] if -len(data) <= key < len(data) else None
        elif isinstance(data, list | str) and isinstance(key, slice):
            data = data[key]
        elif data is None or part["optional"]:
            data = None
        else:
            parent = part.string[: part.start()] or "the input"
            raise StepError(f"cannot select {part[0]}: {parent} is {_KINDS.get(type(data), 'a number')}")
    return data
