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
    hasKey keys values toJson toRawJson fromJson b64enc b64dec base dir ext clean fail
""".split()  # noqa: SIM905


def render(template: str, inputs: dict[str, Any]) -> str:
    """Raises ValueError."""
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
    import gotpl
    from gotpl.funcs import slim_sprig

    library = slim_sprig.hermetic_text_func_map()
    functions = {name: library[name] for name in _FUNCTIONS if name in library}
    functions |= {"json": to_json, "count": len, "split": library["splitList"]}
    budget = gotpl.ExecutionBudget(_MAX_CHARACTERS, 10_000, 20, 10_000)
    policy = gotpl.SandboxPolicy(allow_functions=functions, default_budget=budget)
    checked = {name: _within_size(function) for name, function in functions.items()}
    try:
        return gotpl.Template(template, functions=checked, missing_key="error", sandbox=policy).render(
            {"input": inputs}
        )
    except (gotpl.TemplateError, RecursionError) as error:
        raise ValueError(f"its template fails: {error}") from None


def _within_size(function: Any) -> Any:
    def call(*arguments: Any) -> Any:
        sizes = sorted(len(each) for each in arguments if isinstance(each, str | list | dict))
        _check_size(sum(sizes) if len(sizes) < 2 else max(sum(sizes), sizes[-1] * sizes[-2] // 64))
        return function(*arguments)

    return call


def _check_size(size: int) -> None:
    if size > _MAX_CHARACTERS:
        raise ValueError("its template makes more than the limit of 1 MiB of text")
