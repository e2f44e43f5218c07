"""The kinds of value that a setting takes. Each reads text from any source, or a YAML node."""

import os
import re
from collections.abc import Callable
from datetime import tzinfo
from typing import Any, Generic, TypeVar

from dagu_common.clock import SECOND, parse_duration
from dagu_common.text import did_you_mean, shorten, snake_case

T = TypeVar("T")
_SCALAR = {"type": ["string", "number", "boolean"]}
_QUEUE_KEYS = ("name", "max_concurrency", "max_active_runs")  # The last is the older word for the second.


class Kind(Generic[T]):
    def __init__(self, name: str, parse: Callable[[Any], T], schema: dict[str, Any]) -> None:
        self.name, self.parse, self.schema = name, parse, schema

    @property
    def is_list(self) -> bool:
        return "array" in self.schema.get("type", ())


def text_of(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("expected one value, not a list or a map")
    return str(value)


def _boolean(value: Any) -> bool:
    word = text_of(value).strip().lower()
    if word not in ("true", "1", "yes", "on", "false", "0", "no", "off"):
        raise ValueError(f'expected true or false, not "{value}"')
    return word in ("true", "1", "yes", "on")


def integer(low: int, high: int = 1_000_000) -> Kind[int]:
    def parse(value: Any) -> int:
        if not re.fullmatch(r"[0-9]{1,18}", text_of(value).strip()) or not low <= int(value) <= high:
            raise ValueError(f'expected a whole number from {low} to {high}, not "{value}"')
        return int(value)

    return Kind("number", parse, {"type": "integer", "minimum": low, "maximum": high})


def choice(*options: str) -> Kind[str]:
    def parse(value: Any) -> str:
        if text_of(value) not in options:
            raise ValueError(f'expected {" or ".join(option for option in options if option)}, not "{value}"')
        return str(value)

    return Kind("|".join(option for option in options if option), parse, {"enum": list(options)})


def _duration(value: Any) -> int:
    text = text_of(value).strip()
    return parse_duration(f"{text}s" if re.fullmatch(r"[0-9.]+", text) else text)


def _interval(value: Any) -> int:
    if (duration := _duration(value)) < SECOND // 10:
        raise ValueError(f'expected at least 100ms, not "{value}"')
    return duration


def _size(value: Any) -> int:
    match = re.fullmatch(r"([0-9]{1,15}) ?(?:([kmgt])i?)?b?", text_of(value).strip().lower())
    if not match:
        raise ValueError(f'expected a size such as 512MiB or 2GiB, not "{value}"')
    return int(match[1]) << 10 * " kmgt".index(match[2] or " ")


def _path(value: Any) -> str:
    if "\0" in text_of(value):
        raise ValueError("a path cannot hold a NUL character")
    return os.path.abspath(os.path.expanduser(value)) if value else ""


def words_of(value: Any) -> tuple[str, ...]:
    items = value if isinstance(value, list) else text_of(value).split(",")
    # Not taken as unset: a template that failed to fill in the only token would turn authentication off.
    if items and all(item is None for item in items):
        raise ValueError("every item of the list is empty")
    return tuple(word for item in items if item is not None and (word := text_of(item).strip()))


def under(key: str, parse: Callable[[Any], T], value: Any) -> T:
    """Read a part of a setting, so that an error says which part."""
    try:
        return parse(value)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def _labels(value: Any) -> dict[str, str]:
    if isinstance(value, dict):
        return {str(key): under(key, text_of, "" if item is None else item) for key, item in value.items()}
    pairs = [word.partition("=") for word in words_of(value)]
    for key, equals, _ in pairs:
        if not key or not equals:
            raise ValueError(f'expected key=value pairs such as gpu=true,region=eu, not "{value}"')
    return {key.strip(): item.strip() for key, _, item in pairs}


def _queues(value: Any) -> dict[str, int]:
    if not isinstance(value, list):
        sizes = value if isinstance(value, dict) else _labels(value)
        return {str(name): under(name, _concurrency, size) for name, size in sizes.items()}
    queues = {}
    for name, size in (_queue(item) for item in value if item is not None):
        if name in queues:
            raise ValueError(f'the queue "{name}" is listed twice')
        queues[name] = size
    return queues


def _queue(item: Any) -> tuple[str, int]:
    if not isinstance(item, dict):
        raise ValueError('each queue is a map with "name" and "max_concurrency"')
    for key in item:
        if snake_case(key) not in _QUEUE_KEYS:
            hint = did_you_mean(snake_case(key), _QUEUE_KEYS) or '; it takes "name" and "max_concurrency"'
            raise ValueError(f'unknown key "{shorten(key, 100)}" in a queue{hint}')
    fields = {snake_case(key): each for key, each in item.items() if each not in (None, "")}
    if "name" not in fields:
        raise ValueError('a queue has no "name"')
    name = under("name", text_of, fields["name"])
    key = "max_concurrency" if "max_concurrency" in fields else "max_active_runs"
    return name, under(f'{key} of the queue "{name}"', _concurrency, fields.get(key))


def _concurrency(value: Any) -> int:
    return 1 if value in (None, "") else integer(1).parse(value)


def _zone(value: Any) -> tzinfo:
    from dagu_common.zones import host_zone, zone_named

    return zone_named(value) if text_of(value) else host_zone()


def _url(value: Any, example: str = "https://dagu.example.com or https://example.com/dagu") -> str:
    from dagu_common.config.web_addresses import base_url

    return base_url(text_of(value).strip(), example)


def _endpoint(value: Any) -> str:
    return _url(value, "https://s3.example.com or http://127.0.0.1:9000")


def _bucket(value: Any) -> str:
    url = text_of(value).rstrip("/")
    if url and not re.fullmatch(r"s3://[A-Za-z0-9][\w.-]+(/(?!\.\.?(/|$))[\w.=+-]+)*", url):
        raise ValueError("expected s3://bucket or s3://bucket/prefix, of letters, digits and . _ - = +")
    return url


def _networks(value: Any) -> tuple[str, ...]:
    from dagu_common.config.web_addresses import network

    return tuple(map(network, words_of(value)))


TEXT = Kind("text", text_of, _SCALAR)
BOOLEAN = Kind("true|false", _boolean, {"type": "boolean"})
PORT = integer(0, 65535)
DURATION = Kind("duration", _duration, _SCALAR)
INTERVAL = Kind("duration", _interval, _SCALAR)
SIZE = Kind("size", _size, _SCALAR)
PATH = Kind("path", _path, {"type": "string"})
WORDS = Kind("list", words_of, {"type": ["array", "string"]})
LABELS = Kind("key=value,...", _labels, {"type": ["object", "array", "string"]})
QUEUES = Kind("queues", _queues, {"type": ["array", "object"]})
URL = Kind("url", _url, {"type": "string"})
ENDPOINT = Kind("url", _endpoint, {"type": "string"})
BUCKET = Kind("url", _bucket, {"type": "string"})
NETWORKS = Kind("list", _networks, {"type": ["array", "string"]})
ZONE = Kind("zone", _zone, {"type": "string"})
