"""Go templates over a custom action's inputs.

Most only insert an input, which needs no extra. They run when a file loads, so the rest get a small budget,
and no function that reads the outside or whose result can be far larger than its arguments.
"""

import re
from typing import Any

from dagu_common import extras
from dagu_common.json_text import as_text, select, to_json

_INSERTION = re.compile(r"\{\{\s*(json\s+)?\.input((?:\.\w+)+)\s*\}\}", re.ASCII)
_MAX_CHARACTERS = 1 << 20
_FUNCTIONS = """
    add add1 sub mul div mod max min int int64 float64 atoi toString toStrings default empty coalesce ternary
    upper lower title trim trimAll trimPrefix trimSuffix contains hasPrefix hasSuffix substr trunc quote
    squote cat replace split splitList join list first last rest reverse uniq compact has sortAlpha dict get
    hasKey count keys values toJson toRawJson fromJson b64enc b64dec base dir ext clean fail
""".split()  # noqa: SIM905


def render(template: str, inputs: dict[str, Any]) -> str:
    """Raises ValueError or a DaguError."""
    if "{{" in _INSERTION.sub("", template):
        return _render_whole(template, inputs)
    size = 0

    def inserted(match: re.Match[str]) -> str:
        nonlocal size
        try:
            value = select(inputs, match[2])
        except LookupError:
            raise ValueError(f'there is no input "{match[2][1:]}"') from None
        size += len(text := to_json(value) if match[1] else as_text(value))
        _check_size(size)
        return text

    return _INSERTION.sub(inserted, template)


def _render_whole(template: str, inputs: dict[str, Any]) -> str:
    extras.require("template", "a template that does more than insert inputs")
    from dagu_common import go_template

    functions = {
        name: _within_size(function) if name in _FUNCTIONS else _refuse
        for name, function in go_template.library().items()
        if not name.startswith("_")
    }
    return go_template.render(template, {"input": inputs}, functions | {"json": _within_size(to_json)})


def _refuse(*_: Any) -> None:
    raise ValueError("a custom action's template cannot use this function")


def _within_size(function: Any) -> Any:
    def call(*arguments: Any) -> Any:
        sizes = sorted(len(each) for each in arguments if isinstance(each, str | list | dict))
        _check_size(sum(sizes) if len(sizes) < 2 else max(sum(sizes), sizes[-1] * sizes[-2] // 64))
        return function(*arguments)

    return call


def _check_size(size: int) -> None:
    if size > _MAX_CHARACTERS:
        raise ValueError("its template makes more than the limit of 1 MiB of text")
