"""A DAG's parameters, whichever way it declares them, or what a step asks for, as the fields of a form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dagu_common.json_text import as_text
from dagu_common.workflow import json_schema
from dagu_common.workflow.params import Param, Params

_BOOLEANS = ("true", "false")


class Field(NamedTuple):
    name: str
    type: str
    default: str
    description: str
    required: bool
    choices: tuple[str, ...]
    minimum: str
    maximum: str
    computed: bool = False  # Left empty, the worker works it out.
    title: str = ""
    titles: Mapping[str, str] = {}  # Of its choices.


def of(params: Params | None, dag_path: str) -> list[Field]:
    declared = {param.name: _declared(param) for param in params.declared} if params else {}
    schema = json_schema.load_schema(params.json_schema, dag_path) if params and params.json_schema else None
    if not isinstance(schema, dict):
        return list(declared.values())
    described = {
        name: _described(name, rule, name in schema.get("required", ()), declared.get(name))
        for name, rule in schema.get("properties", {}).items()
        if isinstance(rule, dict)
    }
    return list((declared | described).values())


def of_schema(form: Mapping[str, Any]) -> list[Field]:
    """For a human task's form, whose fields and choices may have titles."""

    def titled(name: str, rule: dict[str, Any]) -> Field:
        field = _described(name, rule, name in form.get("required", ()), None)
        titles = {as_text(each["const"]): each.get("title", "") for each in rule.get("oneOf", ())}
        return field._replace(
            title=rule.get("title", ""), titles=titles, choices=tuple(titles) or field.choices
        )

    return [titled(name, rule) for name, rule in form.get("properties", {}).items()]


def _declared(param: Param) -> Field:
    default = "" if param.eval else param.default or ""
    return Field(
        name=param.name,
        type=param.type,
        default=default.lower() if param.type == "boolean" and not param.enum else default,
        description=param.description,
        required=param.required and not param.eval and param.default is None,
        choices=param.enum or (_BOOLEANS if param.type == "boolean" else ()),
        minimum=_bound(param.minimum),
        maximum=_bound(param.maximum),
        computed=bool(param.eval),
    )


def _described(name: str, rule: dict[str, Any], required: bool, given: Field | None) -> Field:
    kind = rule["type"] if isinstance(rule.get("type"), str) else "string"
    default = given.default if given else as_text(rule["default"]) if "default" in rule else None
    return Field(
        name=name,
        type=kind,
        default=default or "",
        description=rule.get("description", ""),
        required=required and default is None,
        choices=tuple(map(as_text, rule.get("enum", ()))) or (_BOOLEANS if kind == "boolean" else ()),
        minimum=_bound(rule.get("minimum")),
        maximum=_bound(rule.get("maximum")),
    )


def _bound(value: float | None) -> str:
    return "" if value is None else str(value).removesuffix(".0")
