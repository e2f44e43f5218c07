"""The forms in which a DAG declares parameters, and the checks that they imply."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, model_validator

from dagu_common.errors import InvalidError
from dagu_common.json_text import to_json
from dagu_common.protocol.status import MAX_WARNINGS
from dagu_common.text import did_you_mean, shorten
from dagu_common.workflow import patterns
from dagu_common.workflow.fields import IDENTIFIER, Count, Filled, Json, Node
from dagu_common.workflow.param_text import KEY, NAMED, Pair, check_transportable, json_pairs, split_params
from dagu_common.workflow.problems import NodeError
from dagu_common.yamltree import typed

_FORMS = {
    "integer": re.compile(r"[-+]?[0-9]{1,100}"),
    "number": re.compile(r"[-+]?(?:[0-9]{1,100}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"),
    "boolean": re.compile(r"(?i)true|false"),
}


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
    pattern: Annotated[str, AfterValidator(patterns.checked)] | None = None
    classic_: bool = False  # Set by the loader: `eval` was a default, in which only backticks run.

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.type not in ("integer", "number") and (self.minimum, self.maximum) != (None, None):
            raise ValueError(
                f'parameter "{self.name}" has numeric bounds, so it needs "type: integer" or "number"'
            )
        if self.minimum is not None and self.maximum is not None and self.minimum > self.maximum:
            raise ValueError(f'parameter "{self.name}" has a "minimum" above its "maximum"')
        if self.max_length is not None and (self.min_length or 0) > self.max_length:
            raise ValueError(f'parameter "{self.name}" has a "min_length" above its "max_length"')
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
        if self.pattern and not patterns.matcher(self.pattern)(value):
            return f"match {self.pattern}"
        return None


class Params(Node):
    declared: tuple[Param, ...] = ()
    json_schema: Json = None  # A schema, or the path of one.

    @classmethod
    def longhand(cls, value: Any) -> Any:
        if isinstance(value, list):
            return {"declared": _declarations(value, rich=True)}
        if isinstance(value, dict) and _is_a_schema(value):
            return {"json_schema": value}
        if isinstance(value, dict) and _names_a_schema(value):
            declared = _declarations([value.get("values") or {}], rich=False)
            return {"json_schema": value["schema"], "declared": declared}
        return {"declared": _declarations([value], rich=False)}

    @model_validator(mode="after")
    def _can_be_passed(self) -> Self:
        seen = set()
        for param in self.declared:
            if param.name in seen:
                raise ValueError(f'parameter "{param.name}" is declared twice')
            seen.add(param.name)
        try:
            check_transportable({param.name: param.default or "" for param in self.declared})
        except InvalidError as error:
            raise ValueError(str(error)) from None
        return self

    def with_classic_defaults(self) -> "Params":
        """Classic files expand variables and run backticks in a plain default."""

        def upgraded(param: Param) -> Param:
            is_plain = param.model_fields_set == {"name", "default"}
            if is_plain and re.search(r"`|\$[{A-Za-z_]", param.default or ""):
                return param.model_copy(update={"eval": param.default, "default": None, "classic_": True})
            return param

        if self.json_schema is not None:
            return self
        return self.model_copy(update={"declared": tuple(map(upgraded, self.declared))})

    def bind(self, given: Mapping[str, str]) -> dict[str, str]:
        """The caller's values over the literal defaults, checked. `eval` is left to the worker."""
        values = {p.name: p.default for p in self.declared if p.default is not None and not p.eval}
        names = [param.name for param in self.declared]
        if self.json_schema is None and not any(map(str.isdecimal, names)):
            by_position = {str(position): name for position, name in enumerate(names, 1)}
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

    def warnings_about(self, given: Iterable[str], schema: Any = None) -> list[str]:
        """A name that is not declared still becomes a variable, but it is most likely misspelt."""
        schema = self.json_schema if schema is None else schema
        if isinstance(schema, str):
            return []  # Its file is not at hand.
        names = {param.name for param in self.declared if not param.name.isdecimal()}
        names.update(schema.get("properties", ()) if isinstance(schema, dict) else ())
        unknown = [name for name in given if name not in names and not name.isdecimal()] if names else []
        return [
            f'the parameter "{shorten(name, 60)}" is not declared{did_you_mean(name, names)}'
            for name in unknown[:MAX_WARNINGS]
        ]


def _is_a_schema(node: dict[str, Any]) -> bool:
    return node.get("type") == "object" and isinstance(node.get("properties"), dict)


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
                rule = "start with a letter and hold only letters, digits and _"
                raise NodeError(item["name"], f'the parameter name "{item["name"]}" must {rule}')
            declarations.append(item)
            continue
        for name, value in _defaults(item, rich):
            if name is None:
                position += 1
            declarations.append({"name": name or str(position), "default": value})
    return declarations


def _defaults(item: Any, in_list: bool) -> Iterable[Pair]:
    if isinstance(item, str):
        named = NAMED.fullmatch(item)
        if in_list and named and not re.search(rf"""^["']|\s{KEY}=""", named[2]):
            return [(named[1], named[2])]
        return _json_or_words(item)
    if not isinstance(item, dict):
        raise ValueError("expected text, a map or a list of them")
    if in_list and (nested := [name for name, value in item.items() if isinstance(value, dict)]):
        raise ValueError(
            f'to describe a parameter, write "- name: {nested[0]}" with the other keys beside it'
        )
    return [(name, to_json(typed(v)) if isinstance(v, dict | list) else v or "") for name, v in item.items()]


def _json_or_words(text: str) -> list[Pair]:
    try:
        return json_pairs(text) or list(split_params(text))
    except InvalidError as error:
        raise ValueError(str(error)) from None
