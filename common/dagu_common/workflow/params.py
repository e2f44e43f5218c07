"""Parameters: the forms that declare them, the forms that pass them, and their checks.

A run's parameters are a map of text. Positional ones have the keys "1", "2" and so on.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, Self

from pydantic import model_validator

from dagu_common.errors import InvalidError
from dagu_common.references import as_text, to_json
from dagu_common.text import shorten, to_bytes
from dagu_common.workflow.fields import IDENTIFIER, Count, Filled, Json, Node, compile_pattern
from dagu_common.yamltree import typed

MAX_BYTES = 1 << 20
_KEY = r"[A-Za-z_][\w.-]*+"
_TOKEN = re.compile(rf"""(?:({_KEY})=)?(?:"((?:[^"\\]|\\.)*+)"(?!\S)|'([^']*+)'(?!\S)|((?:`[^`]*+`|\S)*+))""", re.DOTALL)
_NAMED = re.compile(rf"({_KEY})=(.*)", re.DOTALL)
_FORMS = {
    "integer": re.compile(r"[-+]?[0-9]{1,100}"),
    "number": re.compile(r"[-+]?(?:[0-9]{1,100}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"),
    "boolean": re.compile(r"(?i)true|false"),
}
Pair = tuple[str | None, str]


class Param(Node):
    name: Filled
    type: Literal["string", "integer", "number", "boolean"] = "string"
    default: str | None = None
    eval: Filled | None = None
    description: str = ""
    required: bool = False
    enum: tuple[str, ...] = ()
    minimum: float | None = None
    maximum: float | None = None
    min_length: Count | None = None
    max_length: Count | None = None
    pattern: str | None = None

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        compile_pattern(self.pattern or "")
        if self.type not in ("integer", "number") and (self.minimum, self.maximum) != (None, None):
            raise ValueError(f'parameter "{self.name}" has numeric bounds, so it needs "type: integer" or "number"')
        if self.default is not None:
            self.check(self.default)
        return self

    def check(self, value: str) -> None:
        if rule := self._broken_rule(value):
            raise ValueError(f'parameter "{self.name}" must {rule}, not "{shorten(value, 60)}"')

    def _broken_rule(self, value: str) -> str | None:
        if self.type in _FORMS and not _FORMS[self.type].fullmatch(value):
            return {"integer": "be an integer", "number": "be a number"}.get(self.type, "be true or false")
        if self.enum and value not in self.enum:
            return f"be one of {', '.join(self.enum)}"
        if self.minimum is not None and float(value) < self.minimum:
            return f"be at least {self.minimum:g}"
        if self.maximum is not None and float(value) > self.maximum:
            return f"be at most {self.maximum:g}"
        if self.min_length is not None and len(value) < self.min_length:
            return f"have at least {self.min_length} characters"
        if self.max_length is not None and len(value) > self.max_length:
            return f"have at most {self.max_length} characters"
        if self.pattern and not re.search(self.pattern, value):
            return f"match {self.pattern}"
        return None


class Params(Node):
    declared: tuple[Param, ...] = ()
    json_schema: Json = None  # A schema, or the path of one.

    @classmethod
    def longhand(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.get("type") == "object" and isinstance(value.get("properties"), dict):
            return {"json_schema": value}
        if isinstance(value, dict) and _names_a_schema(value):
            return {"json_schema": value["schema"], "declared": _declarations([value.get("values") or {}], rich=False)}
        return {"declared": _declarations(value, rich=True) if isinstance(value, list) else _declarations([value], rich=False)}

    @model_validator(mode="after")
    def _names_are_unique(self) -> Self:
        seen = set()
        for param in self.declared:
            if param.name in seen:
                raise ValueError(f'parameter "{param.name}" is declared twice')
            seen.add(param.name)
        return self

    def bind(self, given: Mapping[str, str]) -> dict[str, str]:
        """The caller's values over the literal defaults, checked. `eval` is left to the worker."""
        values = {p.name: p.default for p in self.declared if p.default is not None and not p.eval}
        if self.json_schema is None:
            names = [param.name for param in self.declared]
            by_position = {str(n): name for n, name in enumerate(names, 1) if not any(map(str.isdecimal, names))}
            values |= {by_position[key]: value for key, value in given.items() if key in by_position}
        values |= given
        check_transportable(values)
        for param in self.declared:
            try:
                if param.name in values:
                    param.check(values[param.name])
                elif param.required and not param.eval:
                    raise ValueError(f'parameter "{param.name}" is required')
            except ValueError as error:
                raise InvalidError(str(error)) from None
        return values


def check_transportable(values: Mapping[str, str]) -> None:
    size = 0
    for name, value in values.items():
        if not name or "=" in name or re.search("[\0\ud800-\udfff]", name + value):
            raise InvalidError(f'parameter "{shorten(name, 60)}" needs a name without "=", and UTF-8 text without NUL')
        size += len(to_bytes(name + value))
    if size > MAX_BYTES:
        raise InvalidError("the parameters are larger than the limit of 1 MiB")


def parse_params(text: str) -> dict[str, str]:
    """`A=1 B="two words" positional`, or a JSON object or array."""
    return numbered(_json_pairs(text) or split_params(text)) if text.strip() not in ("{}", "[]") else {}


def parse_arguments(arguments: Iterable[str]) -> dict[str, str]:
    """Command-line arguments. Each is one parameter, whatever it holds, unless it is JSON."""
    return numbered(pair for argument in arguments for pair in _json_pairs(argument) or [_pair(argument)])


def format_params(values: Mapping[str, str]) -> str:
    """The form that `parse_params` reads back."""

    def quoted(value: str) -> str:
        return value if re.fullmatch(r"[\w.,:/@%+-]+", value) else '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'

    return " ".join(quoted(value) if name.isdecimal() else f"{name}={quoted(value)}" for name, value in values.items())


def split_params(text: str) -> Iterator[Pair]:
    for token in _TOKEN.finditer(text):
        if token[0]:
            name, double, single, bare = token.groups()
            yield name, re.sub(r'\\(["\\])', r"\1", double) if double is not None else single or bare or ""


def numbered(pairs: Iterable[Pair]) -> dict[str, str]:
    values, position = {}, 0
    for name, value in pairs:
        position += name is None
        values[str(position) if name is None else name] = value
    return values


def _pair(argument: str) -> Pair:
    named = _NAMED.fullmatch(argument)
    return (named[1], named[2]) if named else (None, argument)


def _json_pairs(text: str) -> list[Pair]:
    if not text.lstrip().startswith(("{", "[")):
        return []
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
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


def _names_a_schema(node: dict[str, Any]) -> bool:
    schema = node.get("schema")
    if schema is None or node.keys() - {"schema", "values"}:
        return False
    return "values" in node or isinstance(schema, dict) or bool(re.search(r"/|\.json$", str(schema)))


def _declarations(items: list[Any], rich: bool) -> list[Any]:
    declarations: list[Any] = []
    position = 0
    for item in items:
        if rich and isinstance(item, dict) and "name" in item and len(item) > 1:
            if not IDENTIFIER.fullmatch(str(item["name"])):
                raise ValueError(f'the name "{item["name"]}" must start with a letter and hold only letters, digits and _')
            declarations.append(item)
            continue
        for name, value in _defaults(item, rich):
            position += name is None
            declarations.append({"name": name or str(position), "default": value})
    return declarations


def _defaults(item: Any, in_list: bool) -> Iterable[Pair]:
    if isinstance(item, str):
        named = _NAMED.fullmatch(item)
        if in_list and named and not re.search(rf"""^["']|\s{_KEY}=""", named[2]):
            return [(named[1], named[2])]
        return _json_or_words(item)
    if not isinstance(item, dict):
        raise ValueError("expected text, a map or a list of them")
    if in_list and (nested := [name for name, value in item.items() if isinstance(value, dict)]):
        raise ValueError(f'to describe a parameter, write "- name: {nested[0]}" with the other keys beside it')
    return [(name, to_json(typed(v)) if isinstance(v, dict | list) else v or "") for name, v in item.items()]


def _json_or_words(text: str) -> list[Pair]:
    try:
        return _json_pairs(text) or list(split_params(text))
    except InvalidError as error:
        raise ValueError(str(error)) from None
