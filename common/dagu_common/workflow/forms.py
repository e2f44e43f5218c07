"""A human task's form: a flat JSON Schema, and the answers that it takes."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from dagu_common.errors import InvalidError
from dagu_common.json_text import parse_json
from dagu_common.text import did_you_mean, shorten
from dagu_common.workflow import json_schema
from dagu_common.workflow.fields import IDENTIFIER

Form = dict[str, Any]
EMPTY: Form = {"type": "object", "properties": {}, "additionalProperties": False}
_MAX_FIELDS = 100
_ROOT_KEYS = ("type", "title", "description", "properties", "required", "additionalProperties")
_FIELD_KEYS = (
    *("type", "title", "description", "default", "enum", "oneOf"),
    *("minimum", "maximum", "minLength", "maxLength", "pattern"),
)
_BOUNDS = {
    ("minimum", "maximum"): ("integer", "number"),
    ("minLength", "maxLength"): ("string",),
}
_TYPES = {bool: "boolean", int: "integer", float: "number", str: "string"}


def normalized(form: Any) -> Form:
    """With nothing left to its defaults. Raises ValueError."""
    if not isinstance(form, dict) or form.get("type") != "object":
        raise ValueError('expected a schema with "type: object"')
    _check_keys(form, _ROOT_KEYS, "")
    form = EMPTY | form
    if not isinstance(form["properties"], dict) or len(form["properties"]) > _MAX_FIELDS:
        raise ValueError(f'"properties" must be a map of up to {_MAX_FIELDS} fields')
    if not isinstance(form["additionalProperties"], bool):
        raise ValueError('"additionalProperties" must be true or false')
    fields = form["properties"] = {name: _field(name, rule) for name, rule in form["properties"].items()}
    try:
        json_schema.load_schema(form, "")
        for name, rule in fields.items():
            _check_can_be_filled(name, rule)
    except InvalidError as error:
        raise ValueError(str(error)) from None
    for name in (each for each in form.get("required", ()) if each not in fields):
        raise ValueError(f'the required field "{name}" is not among "properties"')
    return dict(form)


def from_texts(form: Form, texts: Mapping[str, str]) -> dict[str, Any]:
    """Each as the type that its field declares. What is not of that type is left for `filled` to refuse."""
    values: dict[str, Any] = dict(texts)
    for name, text in texts.items():
        if form["properties"].get(name, {}).get("type", "string") != "string":
            with suppress(ValueError):
                values[name] = parse_json(text.lower())
    return values


def filled(form: Form, given: Mapping[str, Any]) -> dict[str, Any]:
    """The answer with its defaults, and the same however it was written."""
    fields = form["properties"]
    for name in () if form["additionalProperties"] else given.keys() - fields.keys():
        raise InvalidError(f'the form has no field "{shorten(name, 80)}"{did_you_mean(name, fields)}')
    values = json_schema.with_defaults(form, dict(given))
    json_schema.check(form, values, "invalid input")
    return {
        name: int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value
        for name, value in sorted(values.items())
    }


def _field(name: str, rule: Any) -> Form:
    if not IDENTIFIER.fullmatch(name):
        raise ValueError(f'the field "{name}" must start with a letter and hold only letters, digits and _')
    if not isinstance(rule, dict):
        raise ValueError(f'the field "{name}" must be a map, such as {{type: string}}')
    _check_keys(rule, _FIELD_KEYS, f' in the field "{name}"')
    choices, listed = rule.get("oneOf", []), rule.get("enum", [])
    if not isinstance(choices, list) or not all(
        isinstance(each, dict) and "const" in each for each in choices
    ):
        raise ValueError(f'each choice of the field "{name}" needs "const"')
    for choice in choices:
        _check_keys(choice, ("const", "type", "title", "description"), f' in a choice of "{name}"')
    samples = [*(each["const"] for each in choices), *(listed if isinstance(listed, list) else ())]
    kinds = {_TYPES.get(type(each)) for each in samples or [rule.get("default", "")]}
    kind = rule.get(
        "type", "number" if kinds == {"integer", "number"} else kinds.pop() if len(kinds) == 1 else None
    )
    if kind not in _TYPES.values():
        raise ValueError(f'the field "{name}" must be a string, an integer, a number or a boolean')
    return {**rule, "type": kind}


def _check_can_be_filled(name: str, rule: Form) -> None:
    """Or the mistake would show only once a run waits for it."""
    for (low, high), kinds in _BOUNDS.items():
        for key in (each for each in (low, high) if each in rule and rule["type"] not in kinds):
            raise ValueError(f'"{key}" does not apply to the {rule["type"]} field "{name}"')
        if low in rule and high in rule and rule[low] > rule[high]:
            raise ValueError(f'"{low}" is above "{high}" in the field "{name}"')
    for choice in (*rule.get("enum", ()), *(each["const"] for each in rule.get("oneOf", ()))):
        json_schema.check({"type": rule["type"]}, choice, f'a choice of "{name}"')
    if "default" in rule:
        json_schema.check(rule, rule["default"], f'the default of "{name}"')


def _check_keys(node: Mapping[str, Any], known: tuple[str, ...], where: str) -> None:
    for key in (each for each in node if each not in known):
        raise ValueError(f'unknown key "{shorten(key, 80)}"{where}{did_you_mean(key, known)}')
