"""Go templates over a custom action's inputs.

Most only insert an input, which needs no extra. They run when a file loads, so the rest get a small budget,
and no function that reads the outside or whose result can be far larger than its arguments.
"""

import re
from functools import partial
from typing import Any

from dagu_common import extras
from dagu_common.json_text import as_text, select, to_json

_INSERTION = re.compile(r"\{\{\s*(json\s+)?\.input((?:\.\w+)+)\s*\}\}", re.ASCII)
_MAX_CHARACTERS = 1 << 20
_MAX_HANDLED, _ITEM_SIZE = 16 << 20, 64
_PRINTERS = ("print", "printf", "println", "html", "js", "urlquery")
_VERB = re.compile(r"%[^A-Za-z%]*")
_FUNCTIONS = """
    add add1 sub mul div mod max min int int64 float64 atoi toString toStrings default empty coalesce ternary
    upper lower title trim trimAll trimPrefix trimSuffix contains hasPrefix hasSuffix substr trunc quote
    squote cat replace split splitList join list first last rest reverse uniq compact has sortAlpha dict get
    hasKey count keys values toJson toRawJson fromJson b64enc b64dec base dir ext clean fail indent nindent
    plural splitn trimall sha1sum sha256sum adler32sum b32enc b32dec regexQuoteMeta urlJoin urlParse biggest
    ceil floor maxf minf all any deepEqual kindIs kindOf typeIs typeIsLike typeOf isAbs osBase osClean osDir
    osExt osIsAbs toPrettyJson append prepend push concat initial without slice tuple omit pick pluck dig
    mustToJson mustToRawJson mustToPrettyJson mustFromJson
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
    from gotpl.runtime.sync_vm import _builtin_functions  # It has no public way to wrap Go's own.

    from dagu_common import go_template

    meter, own = _Meter(), {name: _builtin_functions("go")[name] for name in _PRINTERS} | {"json": to_json}
    functions = {
        name: partial(meter.call, name, function) if name in _FUNCTIONS or name in own else _refuse
        for name, function in {**go_template.library(), **own}.items()
        if not name.startswith("_")
    }
    return go_template.render(template, {"input": inputs}, functions)


def _refuse(*_: Any) -> None:
    raise ValueError("a custom action's template cannot use this function")


class _Meter:
    """What one template's functions have made between them."""

    def __init__(self) -> None:
        self._made = 0

    def call(self, name: str, function: Any, *arguments: Any) -> Any:
        sizes = sorted(len(each) for each in arguments if isinstance(each, str | list | dict))
        _check_size(sum(sizes) if len(sizes) < 2 else max(sum(sizes), sizes[-1] * sizes[-2] // 64))
        _check_size(_padding(name, arguments))
        self._count(result := function(*arguments))
        return result

    def _count(self, result: Any) -> None:
        """All the way down, since a list that holds another twice is short, and doubles in print."""
        pending = [result]
        while pending:
            value = pending.pop()
            if isinstance(value, list | tuple | dict):
                pending += [*value, *value.values()] if isinstance(value, dict) else value
            self._made += _ITEM_SIZE + (len(value) if isinstance(value, str) else 0)
            if self._made > _MAX_HANDLED:
                raise ValueError("its functions make more than the limit of 16 MiB between them")


def _padding(name: str, arguments: tuple[Any, ...]) -> int:
    """The most that a function adds because a number tells it to."""
    numbers = sum(abs(each) for each in arguments if isinstance(each, int))
    if name in ("indent", "nindent") and arguments:
        return numbers * (str(arguments[-1]).count("\n") + 1)
    if name == "printf" and arguments:
        verbs = " ".join(_VERB.findall(str(arguments[0])))
        return sum(map(int, re.findall("[0-9]{1,12}", verbs))) + verbs.count("*") * numbers
    return 0


def _check_size(size: int) -> None:
    if size > _MAX_CHARACTERS:
        raise ValueError("its template makes more than the limit of 1 MiB of text")
