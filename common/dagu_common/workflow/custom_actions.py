"""Actions that a DAG or base.yaml defines.

Each call is written out as a built-in step when the file loads.
"""

import re
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

from dagu_common.errors import DaguError
from dagu_common.json_text import as_text, select
from dagu_common.text import snake_case
from dagu_common.workflow import input_templates, json_schema
from dagu_common.workflow.fields import Json, Node, listed, own_keys, read
from dagu_common.workflow.problems import NodeError, Problems
from dagu_common.workflow.translate import OLD_KEYS, STEP_RENAMES
from dagu_common.yamltree import Map, Mark, Seq, Text, map_at, mark_of, size_of, text_at, typed

_NAME = re.compile(r"[A-Za-z][\w-]*(?:\.[A-Za-z][\w-]*)*", re.ASCII)
_TEMPLATES_OWN = ("run", "foreach", "container", "ssh", "parallel", "output_schema", *OLD_KEYS)
_CALLS_OWN = ("name", "id", "depends")


class Declared(Node):
    description: str = ""
    type: str = ""
    input_schema: dict[str, Json]
    output_schema: dict[str, Json] | None = None
    template: dict[str, Any]


class Custom(NamedTuple):
    declared: Declared
    node: Map
    is_older: bool  # One of `step_types`, whose template has the keys of its time.


def customs_of(
    layers: list[Mapping[str, Any]], built_in: Container[str], problems: Problems
) -> dict[str, Custom]:
    """`layers` are base.yaml and the document."""
    customs: dict[str, Custom] = {}
    for key, given in ((key, layer.get(key)) for layer in layers for key in ("actions", "step_types")):
        for name, node in given.items() if isinstance(given, dict) else ():
            with problems.within(name, f'the custom action "{name}"'):
                if not _NAME.fullmatch(name):
                    problems.add(
                        name, "", ": its name must be words of letters, digits, _ and -, joined by dots"
                    )
                elif name in built_in or name in customs:
                    problems.add(
                        name, "", f": {'another' if name in customs else 'a built-in one'} has that name"
                    )
                elif declared := read(Declared, node, problems):
                    customs[name] = Custom(declared, own_keys(node, problems), key == "step_types")
                    _check_template(customs[name], problems)
    return customs


def _check_template(custom: Custom, problems: Problems) -> None:
    for key in custom.node["template"]:
        if key in _CALLS_OWN:
            problems.add(key, f'"template.{key}"', " belongs to the step that calls it")
        elif snake_case(key) in OLD_KEYS and not custom.is_older:
            problems.add(key, f'"template.{key}"', ' is of an older generation; use "run" or "action"')
    if custom.is_older and not custom.declared.type:
        problems.add(custom.node, '"type" is required')


def written_out(node: Any, customs: Mapping[str, Custom], problems: Problems) -> Any:
    """The step that a call stands for. Any other step is returned as it is."""
    called = node.get("action") or node.get("type") if isinstance(node, dict) else None
    if not isinstance(called, str) or called not in customs:
        return node
    custom, call = customs[called], own_keys(node, problems, STEP_RENAMES)
    del call["action" if "action" in call else "type"]
    for key in [key for key in call if key in _TEMPLATES_OWN]:
        problems.add(key, f'"{key}"', f' cannot be given to the custom action "{called}"')
        del call[key]
    given = call.pop("with", map_at(call.mark))
    try:
        step = own_keys(_filled(custom.node["template"], _inputs(custom, given)), problems, STEP_RENAMES)
    except (DaguError, ValueError) as error:
        problems.add(getattr(error, "node", given), f'"{called}"', f": {error}")
        step = map_at(call.mark, [("action", "noop")])
    problems.count_growth(node, *size_of(step), "custom actions written out")
    for key in ("description", "output_schema"):
        if key in custom.node:
            step.setdefault(key, custom.node[key])
    if custom.is_older and not step.keys() & {"run", "action", "exec"}:
        step["type"] = custom.node.get("type", "")
    for key in ("env", "preconditions"):
        if key in step and key in call:
            call[key] = [*listed(step[key]), *listed(call[key])]
    return map_at(call.mark, (step | call).items())


def _inputs(custom: Custom, given: Any) -> dict[str, Any]:
    """A value that holds a reference is known only in a run, so it passes."""
    if not isinstance(given, dict):
        raise ValueError('"with" must be a map')
    schema = json_schema.load_schema(custom.declared.input_schema, "")
    inputs: dict[str, Any] = json_schema.with_defaults(schema, typed(given))
    json_schema.check(schema, inputs, "invalid input", lambda value: isinstance(value, str) and "$" in value)
    return inputs


def _filled(node: Any, inputs: dict[str, Any]) -> Any:
    mark = mark_of(node)
    if isinstance(node, dict) and node.keys() == {"$input"}:
        try:
            return _as_written(select(inputs, str(node["$input"])), mark)
        except LookupError:
            raise NodeError(node, f'there is no input "{node["$input"]}"') from None
    if isinstance(node, dict):
        return map_at(mark, ((key, _filled(value, inputs)) for key, value in node.items()))
    if isinstance(node, list):
        return _sequence(mark, [_filled(item, inputs) for item in node])
    if isinstance(node, Text) and "{{" in node:
        try:
            return text_at(mark, input_templates.render(node, inputs))
        except (ValueError, DaguError) as error:
            raise NodeError(node, str(error)) from None
    return node


def _as_written(data: Any, mark: Mark) -> Any:
    """JSON data as the nodes that it would have been read from."""
    if isinstance(data, dict):
        return map_at(mark, ((text_at(mark, key), _as_written(value, mark)) for key, value in data.items()))
    if isinstance(data, list):
        return _sequence(mark, [_as_written(item, mark) for item in data])
    return None if data is None else text_at(mark, as_text(data), plain=not isinstance(data, str))


def _sequence(mark: Mark, items: list[Any]) -> Seq:
    node = Seq(items)
    node.mark = mark
    return node
