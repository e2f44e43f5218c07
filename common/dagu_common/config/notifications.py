"""The settings that say whom to tell of what. In a variable they are written as YAML or JSON."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from dagu_common.config.kinds import Kind, text_of, under, words_of
from dagu_common.errors import InvalidError
from dagu_common.protocol.event_types import NEEDS_A_PERSON, EventType, event_types
from dagu_common.text import did_you_mean, shorten

CHANNEL_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,63}", re.ASCII)
MAX_CHANNELS = 100


class Channel(NamedTuple):
    """Its texts may still hold `${NAME}`, so that only the process which sends needs those variables."""

    url: str = ""
    webhook: str = ""
    secret: str = ""


class Route(NamedTuple):
    to: tuple[str, ...]
    events: frozenset[EventType] = NEEDS_A_PERSON
    dags: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()


def structured(value: Any, kind: type, example: str) -> Any:
    from dagu_common import yamltree

    try:
        node = (
            next(iter(yamltree.parse(value, "the value")), None) or kind()
            if isinstance(value, str)
            else value
        )
    except InvalidError:  # Its text would quote the value, which may hold a secret.
        node = None
    if not isinstance(node, kind):
        raise ValueError(f"expected something like {example}")
    return node


def fields_of(node: Any, known: Collection[str]) -> dict[str, Any]:
    if not isinstance(node, dict):
        raise ValueError(f"expected a map with some of {', '.join(known)}")
    for key in node.keys() - known:
        raise ValueError(f'unknown key "{shorten(key, 60)}"{did_you_mean(key, known)}')
    return {key: value for key, value in node.items() if value is not None}


def _channels(value: Any) -> dict[str, Channel]:
    channels = structured(value, dict, "{ops: {url: ...}}") if value else {}
    if len(channels) > MAX_CHANNELS:
        raise ValueError(f"there are more than the limit of {MAX_CHANNELS} channels")
    for name in (each for each in channels if not CHANNEL_NAME.fullmatch(each)):
        raise ValueError(f'the name "{shorten(name, 80)}" must be up to 64 letters, digits and . _ -')
    return {str(name): under(name, _channel, node) for name, node in channels.items()}


def _channel(node: Any) -> Channel:
    given = fields_of({"url": node} if isinstance(node, str) else node, Channel._fields)
    channel = Channel(**{key: under(key, text_of, value) for key, value in given.items()})
    if bool(channel.url) == bool(channel.webhook):
        raise ValueError('give "url" for a service that people read, or "webhook" for a program')
    if channel.secret and channel.url:
        raise ValueError('"secret" is for a "webhook"')
    return channel


def _routes(value: Any) -> tuple[Route, ...]:
    routes = structured(value, list, "[{to: ops}]") if value else []
    return tuple(under(f"route {number}", _route, node) for number, node in enumerate(routes, 1))


def _route(node: Any) -> Route:
    given = {key: under(key, words_of, value) for key, value in fields_of(node, Route._fields).items()}
    if not given.get("to"):
        raise ValueError('"to" is required')
    if given.get("events") == ():
        raise ValueError('"events" is empty; leave it out for those that need a person')
    events = event_types(given["events"]) if "events" in given else NEEDS_A_PERSON
    return Route(given["to"], events, given.get("dags", ()), given.get("labels", ()))


def check_routes(routes: tuple[Route, ...], channels: Collection[str]) -> None:
    for name in (name for route in routes for name in route.to if name not in channels):
        raise ValueError(f'there is no channel "{shorten(name, 80)}"{did_you_mean(name, channels)}')


CHANNELS = Kind("channels", _channels, {"type": "object"})
ROUTES = Kind("routes", _routes, {"type": "array", "items": {"type": "object", "required": ["to"]}})
