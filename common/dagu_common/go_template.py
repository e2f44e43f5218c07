"""Go's text templates, with the functions that Dagu gives them. Importing this needs the `template` extra.

A template sees its data and nothing else: no variable, file, clock or method of a Python object.
"""

import io
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, TextIO

from gotpl import ExecutionBudget, SandboxPolicy, Template, TemplateError, TemplateExecutionError
from gotpl.funcs import slim_sprig
from gotpl.parse.lexer import lex
from gotpl.parse.tokens import Token, TokenKind

from dagu_common.errors import InvalidError

MAX_SOURCE = 1_000_000
_MAX_DEPTH = 1000
# The library's hermetic set still has these, for time and chance.
_BLOCKED = re.compile(r"ago|duration.*|.*[dD]ate.*|unixEpoch|rand.*")
_LETTERS = {
    **dict.fromkeys((TokenKind.LEFT_DELIMITER, TokenKind.LEFT_PAREN, TokenKind.DECLARE), "<"),
    **dict.fromkeys((TokenKind.ASSIGN, TokenKind.IF, TokenKind.WITH, TokenKind.RANGE), "<"),
    TokenKind.SPACE: " ",
    TokenKind.VARIABLE: "$",
    TokenKind.FIELD: ".",
    TokenKind.PIPE: "|",
}
_DEFAULTED = re.compile(r"< *(\$?\.+) *\| *d")  # Over one letter for each token.
_OPTIONAL = "_optional"

Functions = Mapping[str, Callable[..., object]]


def render(source: str, data: Any, functions: Functions | None = None) -> str:
    """A short text: at most 1,000,000 characters, 100,000 rounds of loops and 10,000 calls."""
    text = io.StringIO()
    _execute(text, source, data, ExecutionBudget.strict(), functions or {})
    return text.getvalue()


def render_to(file: TextIO, source: str, data: Any, max_characters: int) -> None:
    """It may never end, so call it in a process that can be killed."""
    _execute(file, source, data, ExecutionBudget(max_characters, max_template_depth=_MAX_DEPTH), {})


def _execute(file: TextIO, source: str, data: Any, budget: ExecutionBudget, more: Functions) -> None:
    if len(source) > MAX_SOURCE:
        raise InvalidError(f"the template is longer than the limit of {MAX_SOURCE:,} characters")
    functions = {**library(), **more}
    sandbox = SandboxPolicy.strict(allow_functions=functions, max_template_chars=8 * MAX_SOURCE)
    try:
        source = _with_optional_keys(source.encode(errors="replace").decode())
        template = Template(source, functions=functions, missing_key="error", sandbox=sandbox, budget=budget)
        template.render_to(file, data)
    except TemplateExecutionError as error:
        if isinstance(error.__cause__, MemoryError):
            raise error.__cause__ from None
        where = f" on line {error.line}" if error.line else ""
        raise InvalidError(f"the template failed{where}: {error.message}") from None
    except TemplateError as error:
        reason = re.sub(r"^template:(\d+):\d+", r" on line \1", str(error))
        raise InvalidError(f"the template is not valid{reason}") from None
    except RecursionError:
        raise InvalidError("the template or its data is nested too deeply") from None


def _with_optional_keys(source: str) -> str:
    """Dagu documents `.name | default "x"` for a key that may be missing, where Go fails at `.name`."""
    if "default" not in source:
        return source
    return b"".join(_rewritten(source.encode(), list(lex(source)))).decode()


def _rewritten(source: bytes, tokens: list[Token]) -> Iterator[bytes]:
    letters = "".join("d" if each.value == "default" else _LETTERS.get(each.kind, "?") for each in tokens)
    start = 0
    for found in _DEFAULTED.finditer(letters):
        path = tokens[found.start(1) : found.end(1)]
        root, *keys = "".join(each.value for each in path).split(".")
        yield source[start : path[0].start]
        yield " ".join([_OPTIONAL, root or ".", *(f'"{key}"' for key in keys)]).encode()
        start = path[-1].end
    yield source[start:]


@cache
def library() -> Functions:
    sprig = slim_sprig.hermetic_text_func_map()
    return {
        **{name: function for name, function in sprig.items() if not _BLOCKED.fullmatch(name)},
        "push": sprig["append"],
        "mustPush": sprig["mustAppend"],
        "split": sprig["splitList"],
        "count": _count,
        "add": _add,
        _OPTIONAL: _optional,
    }


def _optional(value: object, *keys: str) -> object:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _count(value: object) -> int:
    if value is None:
        return 0
    if isinstance(value, str):
        return len(value.encode(errors="replace"))  # In bytes, as Go's `len` is.
    if isinstance(value, list | tuple | dict):
        return len(value)
    raise ValueError("it takes a list, a map or text")


def _add(*numbers: object) -> int:
    """The library's takes any other text for 0."""
    return sum(map(_whole, numbers))


def _whole(value: object) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?[0-9]{1,19}\s*", value):
        return int(value)
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        return int(value)
    raise ValueError("it takes whole numbers")
