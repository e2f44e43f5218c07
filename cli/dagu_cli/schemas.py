"""JSON Schemas for editors, derived from the same declarations that read the files."""

from typing import Any

from pydantic.alias_generators import to_camel

from dagu_common.config import Config
from dagu_common.workflow import translate
from dagu_common.workflow.dag import Dag
from dagu_worker.steps import Registry

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_SCALAR = ["string", "number", "boolean"]


def dag_schema() -> dict[str, Any]:
    schema = Dag.model_json_schema()
    parts = schema["$defs"]
    parts["Step"]["properties"]["action"] = {"enum": sorted(Registry())}
    del parts["Step"]["properties"]["output_variable"]
    older = {
        "Step": [*translate.OLD_KEYS, *translate.SHELL_KEYS, *translate.STEP_RENAMES],
        "Handlers": list(translate.HANDLER_RENAMES),
    }
    for name, part in (("Dag", schema), *parts.items()):
        _add_spellings(part, older.get(name, list(translate.DAG_RENAMES) if name == "Dag" else []))
    return {"$schema": _DIALECT, **_loosened(schema), "patternProperties": {"^x-": {}}}


def config_schema() -> dict[str, Any]:
    root: dict[str, Any] = {"$schema": _DIALECT, "type": "object", "properties": {}}
    for setting in Config.settings():
        for key in setting.keys:
            *sections, name = key.split(".")
            node = root
            for section in sections:
                child = node["properties"].setdefault(section, {"type": "object", "properties": {}})
                node["properties"][to_camel(section)] = child
                node = child
            node["properties"][name] = node["properties"][to_camel(name)] = {
                **setting.kind.schema,
                "description": setting.help,
            }
    return root


def _add_spellings(part: dict[str, Any], older: list[str]) -> None:
    properties = {name: rule for name, rule in part.get("properties", {}).items() if not name.endswith("_")}
    properties |= {name: {"deprecated": True} for name in older if name not in properties}
    part["properties"] = {to_camel(name): rule for name, rule in properties.items()} | properties
    # A key with two spellings can be given in either.
    part["required"] = [name for name in part.get("required", ()) if to_camel(name) == name]


def _loosened(node: Any) -> Any:
    """Wherever we read text, an editor's YAML parser may have seen a number or a boolean."""
    if isinstance(node, dict):
        return {
            key: _SCALAR if (key, value) == ("type", "string") else _loosened(value)
            for key, value in node.items()
            if key != "default" or isinstance(value, dict)
        }
    return [_loosened(item) for item in node] if isinstance(node, list) else node
