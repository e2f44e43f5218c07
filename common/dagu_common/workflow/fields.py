"""The base of every part of a workflow, and the field types that the parts share."""

import re
import shlex
import signal
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)
from pydantic_core import ErrorDetails

from dagu_common.clock import LONGEST, SECOND, parse_duration
from dagu_common.errors import InvalidError
from dagu_common.text import did_you_mean, shorten, snake_case
from dagu_common.workflow.problems import Problems
from dagu_common.yamltree import Map, map_at, mark_of, text_at, typed

VARIABLE_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
IDENTIFIER = re.compile(r"[A-Za-z]\w*", re.ASCII)
_EXPECTED = {
    "string": "text",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "tuple": "a list",
    "list": "a list",
    "dict": "a map",
    "model": "a map",
}


def own_keys(node: Mapping[str, Any], problems: Problems, renames: Mapping[str, str] = {}) -> Map:
    """A copy of a map whose keys are ours: in snake_case, under today's names, and without nulls."""
    result = map_at(mark_of(node))
    for key, value in node.items():
        name = snake_case(key)
        name = renames.get(name, name)
        if name in result:
            problems.add(key, f'"{key}" repeats "{name}"')
        elif value is not None:
            result[key if name == key else text_at(mark_of(key), name)] = value
    return result


class Node(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    renames: ClassVar[Mapping[str, str]] = {}  # Older and alternative keys.
    lacking: ClassVar[Mapping[str, str]] = {}  # Dagu's keys that we refuse, each with its feature.

    @classmethod
    def longhand(cls, value: Any) -> Any:
        """The map that a shorthand form stands for."""
        return value

    @model_validator(mode="before")
    @classmethod
    def _read_keys(cls, value: Any, info: ValidationInfo) -> Any:
        given, value = value, cls.longhand(value)
        if not isinstance(value, dict):
            return value
        problems = info.context or Problems("")
        node = own_keys(value, problems, cls.renames)
        node.mark = mark_of(given)
        known = [
            field.alias or name for name, field in cls.model_fields.items() if name[-1] != "_" or field.alias
        ]
        for key in [key for key in node if key not in known]:
            del node[key]
            if key in cls.lacking:
                problems.unsupported(key, cls.lacking[key])
            else:
                problems.add(key, f'unknown key "{key}"', did_you_mean(key, [*known, *cls.renames]))
        if info.context is None and problems.found:
            raise ValueError(problems.found[0][1])
        return node


N = TypeVar("N", bound=Node)


def read(
    model: type[N], node: Any, problems: Problems, excuse: Callable[[Any], bool] | None = None
) -> N | None:
    """Validate a node, recording what is wrong with it, apart from values that `excuse` accepts."""
    try:
        return model.model_validate(node, context=problems)
    except ValidationError as error:
        for details in error.errors():
            if not (excuse and excuse(details["input"])):
                problems.add(details["input"], *_describe(details))
        return None


def parse(model: type[N], node: Any) -> N:
    """Validate a node that was put together at run time, and so has no positions."""
    try:
        return model.model_validate(node)
    except ValidationError as error:
        raise InvalidError("; ".join("".join(_describe(details)) for details in error.errors())) from None


def _describe(details: ErrorDetails) -> tuple[str, str]:
    key = ".".join(part for part in details["loc"] if isinstance(part, str) and part != "[key]")
    kind, given = details["type"], details["input"]
    if kind == "missing":
        return f'"{key}" is required', ""
    if kind == "value_error":
        reason = details["msg"].removeprefix("Value error, ")
        return (f'invalid "{key}"', f": {reason}") if key else (reason, "")
    expected = (
        _EXPECTED.get(kind.partition("_")[0]) if kind.endswith(("_type", "_parsing", "_float")) else None
    )
    reason = f"expected {expected}" if expected else details["msg"].replace("Input should be", "expected")
    if kind.endswith("too_short"):
        return f'"{key}"', " must not be empty"
    found = f', not "{shorten(given, 60)}"' if isinstance(given, str) else ""
    return f'invalid "{key}"' if key else "invalid value", f": {reason}{found}"


def shaped(convert: Callable[[Any], Any], written_as: Any = Any) -> BeforeValidator:
    """Accept the forms in `written_as`, which `convert` turns into the field's own."""
    return BeforeValidator(convert, json_schema_input_type=written_as)


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def matching(pattern: re.Pattern[str], rule: str) -> AfterValidator:
    def check(value: str) -> str:
        if not pattern.fullmatch(value):
            raise ValueError(f'"{shorten(value, 60)}" must {rule}')
        return value

    return AfterValidator(check)


def compile_pattern(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f'"{pattern}" is not a regular expression: {error}') from None


def _expectation(text: str) -> str:
    if not text.removeprefix("re:").strip():
        raise ValueError("it must not be empty")
    if text.startswith("re:"):
        compile_pattern(text[3:])
    return text


def _pairs(value: Any) -> list[tuple[str, str]]:
    pairs: list[tuple[str, Any]] = []
    for item in [value] if isinstance(value, dict) else value if isinstance(value, list | tuple) else [None]:
        if isinstance(item, dict):
            pairs.extend(item.items())
        elif isinstance(item, str) and "=" in item:
            pairs.append((item.partition("=")[0], item.partition("=")[2]))
        else:
            raise ValueError("expected a map, or a list of NAME=value or NAME: value")
    for name, text in pairs:
        if not VARIABLE_NAME.fullmatch(name):
            raise ValueError(f'"{name}" is not a valid environment variable name')
        if isinstance(text, dict | list):
            raise ValueError(f"the value of {name} must be text; quote it")
    return [(name, text or "") for name, text in pairs]


def _signal(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    name = f"SIG{value.upper().removeprefix('SIG')}"
    if name not in signal.Signals.__members__:
        raise ValueError(f'"{value}" is not a signal such as SIGINT or SIGTERM')
    return name


def _duration(value: Any) -> int:
    if not isinstance(value, str):
        raise ValueError("expected a duration such as 90s, 15m or 6h")
    return parse_duration(value) if value else 0


def _selector(value: Any) -> Any:
    if isinstance(value, str) and value != "local":
        raise ValueError(f'expected a map of labels or "local", not "{value}"')
    return {LOCAL: ""} if value == "local" else value


LOCAL = ""  # The selector key that stands for `local`. No label can have it.

Filled = Annotated[str, matching(re.compile(r"(?s)\s*+\S.*"), "not be empty")]
Identifier = Annotated[str, matching(IDENTIFIER, "start with a letter and hold only letters, digits and _")]
Expectation = Annotated[str, AfterValidator(_expectation)]  # Literal text, or `re:` and a pattern.
Seconds = Annotated[float, Field(ge=0, le=LONGEST // SECOND)]
Count = Annotated[int, Field(ge=0, le=1_000_000_000)]
Duration = Annotated[int, shaped(_duration, str)]  # Milliseconds.
Json = Annotated[Any, shaped(typed)]
Texts = Annotated[tuple[str, ...], shaped(listed, str | list[str])]
Words = Annotated[
    tuple[str, ...], shaped(lambda v: shlex.split(v) if isinstance(v, str) else v, str | list[str])
]
ExitCodes = Annotated[tuple[int, ...], shaped(listed, int | list[int])]
Env = Annotated[tuple[tuple[str, str], ...], shaped(_pairs, dict[str, Any] | list[str | dict[str, Any]])]
SignalName = Annotated[str, shaped(_signal, str)]
Selector = Annotated[dict[str, str], shaped(_selector, str | dict[str, Any])]
