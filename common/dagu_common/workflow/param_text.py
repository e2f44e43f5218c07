"""Parameters as callers pass them: a map of text, in which positional ones have the keys "1", "2"."""

import re
from collections.abc import Iterable, Iterator, Mapping

from dagu_common.errors import InvalidError
from dagu_common.json_text import as_text, parse_json
from dagu_common.text import WrittenFloat, shorten, to_bytes

MAX_BYTES = 1 << 20
KEY = r"[A-Za-z_][\w.-]*+"
_TOKEN = re.compile(
    rf"""(?:({KEY})=)?(?:"((?:[^"\\]|\\.)*+)"(?!\S)|'([^']*+)'(?!\S)|((?:`[^`]*+`|\S)*+))""", re.DOTALL
)
NAMED = re.compile(rf"({KEY})=(.*)", re.DOTALL)
_DSN_PASSWORD = re.compile(
    r"(://[^:/@\s]*+:)[^@\s]{1,256}+(?=@)|((?:^|[\s?&])password=)(?:'[^']*+'|[^\s&]++)"
)
_UNCLOSED = re.compile(r""""[^"]*+|'[^']*+""")
Pair = tuple[str | None, str]


def check_transportable(values: Mapping[str, str]) -> None:
    size = 0
    for name, value in values.items():
        if not name or "=" in name or re.search("[\0\ud800-\udfff]", name + value):
            raise InvalidError(
                f'parameter "{shorten(name, 60)}" needs a name without "=", and UTF-8 text without NUL'
            )
        size += len(to_bytes(name + value))
    if size > MAX_BYTES:
        raise InvalidError("the parameters are larger than the limit of 1 MiB")


def parse_params(text: str) -> dict[str, str]:
    return numbered(text_pairs(text))


def text_pairs(text: str) -> list[Pair]:
    """`A=1 B="two words" positional`, or a JSON object or array."""
    if text.strip() in ("{}", "[]"):
        return []
    if pairs := json_pairs(text):
        return pairs
    if text.lstrip().startswith("{"):
        raise InvalidError('the parameters are not valid JSON; write {"NAME": "value"} or NAME=value')
    if any(_UNCLOSED.fullmatch(token[4] or "") for token in _TOKEN.finditer(text)):
        raise InvalidError("a quote in the parameters is never closed")
    return list(split_params(text))


def argument_pairs(arguments: Iterable[str]) -> list[Pair]:
    """Command-line arguments. Each is one parameter, whatever it holds, unless it is JSON."""
    return [pair for argument in arguments for pair in json_pairs(argument) or [_pair(argument)]]


def format_params(values: Mapping[str, str]) -> str:
    """For showing: the form that `parse_params` reads back, less the password of any DSN."""

    def quoted(value: str) -> str:
        value = _DSN_PASSWORD.sub(r"\1\2*******", value)
        if re.fullmatch(r"[\w.,:/@%+-]+", value):
            return value
        escaped = re.sub(r'(["\\])', r"\\\1", value)
        return f'"{escaped}"'

    return " ".join(
        quoted(value) if name.isdecimal() else f"{name}={quoted(value)}" for name, value in values.items()
    )


def split_params(text: str) -> Iterator[Pair]:
    return (pair for pair, _ in split_noting_quotes(text))


def split_noting_quotes(text: str) -> Iterator[tuple[Pair, bool]]:
    """Each parameter, and whether its value was in quotes."""
    for token in _TOKEN.finditer(text):
        if token[0]:
            name, double, single, bare = token.groups()
            value = single or bare or "" if double is None else re.sub(r'\\(["\\])', r"\1", double)
            yield (name, value), bare is None


def numbered(pairs: Iterable[Pair]) -> dict[str, str]:
    values, position = {}, 0
    for name, value in pairs:
        if name is None:
            position += 1
            name = str(position)
        values[name] = value
    return values


def _pair(argument: str) -> Pair:
    named = NAMED.fullmatch(argument)
    return (named[1], named[2]) if named else (None, argument)


def json_pairs(text: str) -> list[Pair]:
    if not text.lstrip().startswith(("{", "[")):
        return []
    try:
        data = parse_json(text, WrittenFloat)
    except ValueError as error:
        if re.match(r'\s*\{\s*"', text):
            raise InvalidError(f"the parameters are not valid JSON: {error}") from None
        return []
    pairs: list[Pair] = []
    for item in data if isinstance(data, list) else [data]:
        if isinstance(item, dict):
            pairs.extend((name, as_text(value)) for name, value in item.items() if value is not None)
        else:
            pairs.append(_pair(as_text(item)))
    return pairs
