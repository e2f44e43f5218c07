"""Checking parameters and outputs against a JSON Schema that a DAG supplies."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, cast

from dagu_common.errors import InvalidError
from dagu_common.json_text import as_text, parse_json
from dagu_common.text import read_text, shorten
from dagu_common.workflow import patterns

MAX_FILE_BYTES = 2 << 20


def load_schema(schema: Any, dag_path: str) -> Any:
    """A schema that is written inline, or in a file whose path is relative to the DAG's."""
    from jsonschema import Draft202012Validator, FormatChecker, SchemaError, validators

    if isinstance(schema, str):
        if schema.startswith(("http://", "https://")):
            raise InvalidError("dagu-py does not support schemas at a URL; save it beside the DAG")
        path = os.path.join(os.path.dirname(dag_path), os.path.expanduser(schema))
        try:
            schema = parse_json(read_text(path, MAX_FILE_BYTES))
        except ValueError as error:
            raise InvalidError(f"{path} is not valid JSON: {error}") from None
    try:
        is_object = isinstance(schema, dict) and isinstance(schema.get("$schema", ""), str)
        if not is_object and not isinstance(schema, bool):
            raise SchemaError("expected an object")
        formats = FormatChecker(())
        formats.checks("regex", ValueError)(
            lambda text: not isinstance(text, str) or bool(patterns.matcher(text))
        )
        cast(Any, validators.validator_for(schema, Draft202012Validator)).check_schema(schema, formats)
    except RecursionError:
        raise InvalidError("invalid JSON Schema: it is nested too deeply") from None
    except SchemaError as error:
        raise InvalidError(
            f"invalid JSON Schema: {shorten(str(error.cause or error.message), 200)}"
        ) from None
    return schema


def check(schema: Any, data: Any, subject: str, excuse: Callable[[Any], bool] = lambda _: False) -> None:
    """A value that `excuse` accepts may be anything."""
    from jsonschema import Draft202012Validator, exceptions, validators
    from referencing import Registry
    from referencing.exceptions import Unresolvable

    draft = _without_slow_keywords(validators.validator_for(schema, Draft202012Validator))
    validator = draft(schema, registry=Registry())  # An empty one keeps `$ref` from fetching anything.
    try:
        error = exceptions.best_match(
            each for each in validator.iter_errors(data) if not excuse(each.instance)
        )
    except (Unresolvable, RecursionError):
        raise InvalidError("a $ref in the JSON Schema leads outside it, or in a circle") from None
    except OverflowError:
        raise InvalidError(f"{subject}: a number is too large to check") from None
    except (ValueError, re.error) as fault:
        raise InvalidError(f"a pattern in the JSON Schema cannot be used: {fault}") from None
    if error:
        where = ".".join(map(str, error.absolute_path))
        raise InvalidError(f"{subject}{f' ({where})' if where else ''}: {shorten(error.message, 300)}")


@cache
def _without_slow_keywords(draft: type) -> Any:
    """A draft's validator class, with a `pattern` and a `uniqueItems` that take linear time."""
    from jsonschema import exceptions, validators

    def pattern(_: Any, wanted: str, value: Any, __: Any) -> Iterator[exceptions.ValidationError]:
        if isinstance(value, str) and not patterns.matcher(wanted)(value):
            yield exceptions.ValidationError(f"{value!r} does not match {wanted!r}")

    def unique(_: Any, wanted: bool, value: Any, __: Any) -> Iterator[exceptions.ValidationError]:
        """The library's own compares every pair of items."""
        if wanted and isinstance(value, list) and len(set(map(_hashable, value))) < len(value):
            yield exceptions.ValidationError("two items are the same")

    return cast(Any, validators).extend(draft, {"pattern": pattern, "uniqueItems": unique})


def _hashable(data: Any) -> object:
    if isinstance(data, dict):
        return frozenset((key, _hashable(value)) for key, value in data.items())
    if isinstance(data, list):
        return tuple(map(_hashable, data))
    return (bool, data) if isinstance(data, bool) else data  # In Python, true equals 1.


def with_defaults(schema: Any, data: Any) -> Any:
    declared = schema.get("properties") if isinstance(schema, dict) and isinstance(data, dict) else None
    if not isinstance(declared, dict):
        return data
    defaults = {
        name: rule["default"]
        for name, rule in declared.items()
        if isinstance(rule, dict) and "default" in rule
    }
    return {name: with_defaults(declared.get(name), value) for name, value in (defaults | data).items()}


def bind_params(schema: Any, values: Mapping[str, str]) -> dict[str, str]:
    """`values` with the schema's defaults, checked once each is read as the type it declares."""
    if any(name.isdecimal() for name in values):
        raise InvalidError("this DAG's parameters follow a JSON Schema, so pass them as NAME=value")
    declared = schema.get("properties", {}) if isinstance(schema, dict) else {}
    rules = {name: rule for name, rule in declared.items() if isinstance(rule, dict)}
    bound = {name: as_text(rule["default"]) for name, rule in rules.items() if "default" in rule} | dict(
        values
    )
    check(
        schema, {name: _read(text, rules.get(name, {})) for name, text in bound.items()}, "invalid parameters"
    )
    return bound


def _read(text: str, rule: dict[str, Any]) -> Any:
    typed_otherwise = rule.keys() & {"$ref", "enum", "oneOf", "anyOf", "const"}
    kinds = rule.get("type") or ("" if typed_otherwise else "string")
    if "string" not in kinds and text not in rule.get("enum", ()):
        with suppress(ValueError):
            return parse_json(text)
    return text
