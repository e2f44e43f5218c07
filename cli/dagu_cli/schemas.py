"""JSON Schemas for editors, derived from the same declarations that read the files."""

import re
from collections.abc import Iterator
from typing import Any

from pydantic.alias_generators import to_camel

from dagu_common.config import Config
from dagu_common.workflow import translate
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.fields import Node
from dagu_common.workflow.params import Param
from dagu_common.workflow.step import FOREACH, SHELL
from dagu_worker.steps import ACTIONS
from dagu_worker.steps.reference import options_of, summary_of

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_SCALAR = ["string", "number", "boolean", "null"]
_OLDER = {
    "Dag": [*translate.DAG_RENAMES, "functions"],
    "Step": [*translate.OLD_KEYS, *translate.SHELL_KEYS, *translate.STEP_RENAMES, "mail_on"],
    "Handlers": [*translate.HANDLER_RENAMES],
}


def dag_schema() -> dict[str, Any]:
    schema = Dag.model_json_schema()
    parts = schema["$defs"]
    parts["Param"] = Param.model_json_schema()
    renames = {model.__name__: model.renames for model in _models(Node)}
    for name, part in (("Dag", schema), *parts.items()):
        _add_spellings(part, [*_OLDER.get(name, ()), *renames[name]])
    _add_shorthands(schema)
    _add_actions(parts["Step"])
    return {"$schema": _DIALECT, **_loosened(schema), "patternProperties": {"^x-": {}}}


def config_schema() -> dict[str, Any]:
    def section() -> dict[str, Any]:
        return {"type": ["object", "null"], "properties": {}, "additionalProperties": False}

    root = {"$schema": _DIALECT, **section()}
    for setting in Config.settings():
        for key in setting.keys:
            *sections, name = key.split(".")
            node = root
            for each in sections:
                child = node["properties"].setdefault(each, section())
                node["properties"][to_camel(each)] = child
                node = child
            rule = {**setting.kind.schema, "description": setting.help}
            spellings = (name, to_camel(name), to_camel(name).replace("Dags", "DAGs"))
            node["properties"] |= dict.fromkeys(spellings, rule)
    return root


def _models(base: type[Node]) -> Iterator[type[Node]]:
    for model in base.__subclasses__():
        if model.__module__.startswith("dagu_common."):
            yield model
            yield from _models(model)


def _add_spellings(part: dict[str, Any], older: list[str]) -> None:
    properties = {name: rule for name, rule in part["properties"].items() if not name.endswith("_")}
    properties.pop("output_variable", None)
    properties |= {name: {"deprecated": True} for name in older if name not in properties}
    part["properties"] = {
        to_camel(name): rule for name, rule in properties.items() if name.islower()
    } | properties
    # A key with two spellings can be given in either.
    part["required"] = [name for name in part.get("required", ()) if to_camel(name) == name]


def _add_shorthands(schema: dict[str, Any]) -> None:
    """The forms that the loader reads before the models see them."""
    parts = schema["$defs"]
    for name in ("Step", "StdoutOutputs"):
        parts[name]["type"] = ["object", "string"]
    parts["Parallel"]["required"] = []
    parts["StdoutOutputs"]["properties"]["fields"] = {"type": "object"}
    parts["Foreach"]["properties"]["steps"] = schema["properties"]["steps"]
    described = {"type": "object", "required": ["name"], "minProperties": 2}
    schema["properties"]["params"] = {"items": {"if": described, "then": {"$ref": "#/$defs/Param"}}}


def _add_actions(step: dict[str, Any]) -> None:
    """Only the keys of `with` are described, since any of its values may be a reference.

    A name outside our families passes, as base.yaml may define it.
    """
    names = sorted(name for name in ACTIONS.keys() - {SHELL, FOREACH} if not name.endswith("*"))
    closed = "|".join(sorted({name.partition(".")[0] for name in names}))
    custom = {"type": "string", "not": {"pattern": rf"^({closed})(\.|$)"}}
    step["properties"]["action"], step["allOf"] = {"anyOf": [{"enum": names}, custom]}, []
    for name, action in ACTIONS.items():
        rules = {option.key: {"description": option.meaning} for option in options_of(action.options)}
        rules |= {older: {"deprecated": True} for older in action.options.renames}
        inputs = {"properties": {each: rule for key, rule in rules.items() for each in (key, to_camel(key))}}
        named = {"pattern": f"^{re.escape(name[:-1])}"} if name.endswith("*") else {"const": name}
        applies = {"required": ["action"], "properties": {"action": named}}
        described = {**inputs, "description": summary_of(action), "additionalProperties": False}
        step["allOf"].append(
            {
                "if": {"required": ["run"]} if name == SHELL else applies,
                "then": {"properties": {"with": described}},
            }
        )


def _loosened(node: Any) -> Any:
    """An editor's YAML parser may see a number or a boolean where we read text, and the reverse."""
    if isinstance(node, list):
        return [_loosened(item) for item in node]
    if not isinstance(node, dict):
        return node
    rule = {key: _loosened(value) for key, value in node.items() if key != "default" or "title" not in node}
    if rule.get("type") == "string":
        rule["type"] = _SCALAR
    elif rule.get("type") in ("integer", "number"):
        rule |= {"type": [rule["type"], "string"], "pattern": r"^-?[0-9.]+$"}
    return rule
