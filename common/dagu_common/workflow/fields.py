"""The base of every part of a workflow, and the field types that the parts share."""

import re
import shlex
import signal
from collections.abc import Callable, Mapping
from functools import cache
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
from dagu_common.files.paths import checked_path, checked_pattern, literal
from dagu_common.text import did_you_mean, shorten, snake_case
from dagu_common.workflow import comparisons, patterns
from dagu_common.workflow.problems import NodeError, Problems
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
_PLAINER = {
    "Input should be": "expected",
    "greater than or equal to": "at least",
    "less than or equal to": "at most",
    "greater than": "more than",
    "'": '"',
}
_UNWRITTEN = ("[key]", "declared", "json_schema", "start")  # In the path of an error, but in no file.


def own_keys(node: Mapping[str, Any], problems: Problems, renames: Mapping[str, str] = {}) -> Map:
    """A copy of a map whose keys are ours: in snake_case, under today's names, and without nulls."""
    result = map_at(mark_of(node))
    for key, value in node.items():
        name = snake_case(key)
        name = renames.get(name, name)
        if name in result:
            problems.add(
                key,
                f'"{key}" repeats "{name}"' if key != name else f'"{key}" repeats a key spelt another way',
            )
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
        problems = info.context or Problems("")
        problems.count_part(value)
        given, value = value, cls.longhand(value)
        if not isinstance(value, dict):
            return value
        node = own_keys(value, problems, cls.renames)
        node.mark = mark_of(given)
        known = _keys_of(cls)
        for key in [key for key in node if key not in known]:
            setting = node.pop(key)
            if key not in cls.lacking:
                problems.add(key, f'unknown key "{key}"', did_you_mean(key, [*known, *cls.renames]))
            elif not _is_off(setting):
                problems.unsupported(key, cls.lacking[key])
        if info.context is None and problems.found:
            raise ValueError(problems.found[0][1])
        return node


@cache
def _keys_of(model: type[Node]) -> frozenset[str]:
    """A field whose name ends in _ is the loader's to set, unless it has an alias."""
    fields = model.model_fields.items()
    return frozenset(field.alias or name for name, field in fields if name[-1] != "_" or field.alias)


def _is_off(setting: Any) -> bool:
    """Turning off a feature that we lack asks for nothing."""
    switch = setting.get("enabled") if isinstance(setting, dict) else setting
    return setting in ({}, []) or typed(switch) is False


N = TypeVar("N", bound=Node)


def read(
    model: type[N], node: Any, problems: Problems, excuse: Callable[[Any], bool] | None = None
) -> N | None:
    """Validate a node, recording what is wrong with it, apart from values that `excuse` accepts."""
    try:
        return model.model_validate(node, context=problems)
    except ValidationError as error:
        for details in error.errors():
            only_bad_items = details["type"] == "too_short" and details["input"]
            if not only_bad_items and not (excuse and excuse(details["input"])):
                node = getattr(details.get("ctx", {}).get("error"), "node", None)
                problems.add(node if hasattr(node, "mark") else details["input"], *_describe(details))
        return None


def parse(model: type[N], node: Any) -> N:
    """Validate a node that was put together at run time, and so has no positions."""
    try:
        return model.model_validate(node)
    except ValidationError as error:
        reasons = ("".join(_describe(details)).removeprefix(": ") for details in error.errors())
        raise InvalidError("; ".join(reasons)) from None


def _describe(details: ErrorDetails) -> tuple[str, str]:
    key = ".".join(part for part in details["loc"] if isinstance(part, str) and part not in _UNWRITTEN)
    kind, given = details["type"], details["input"]
    if kind == "missing":
        return f'"{key}" is required', ""
    if kind == "value_error":
        reason = details["msg"].removeprefix("Value error, ")
        return f'invalid "{key}"' if key else "", f": {reason}"
    is_mistyped = kind.endswith(("_type", "_parsing", "_float"))
    expected = _EXPECTED.get(kind.partition("_")[0]) if is_mistyped else None
    reason = f"expected {expected}" if expected else details["msg"]
    for words, plainer in _PLAINER.items():
        reason = reason.replace(words, plainer)
    if kind.endswith("too_short"):
        return f'"{key}"', " must not be empty"
    found = f', not "{shorten(given, 60)}"' if isinstance(given, str) else ""
    return f'invalid "{key}"' if key else "invalid value", f": {reason}{found}"


def shaped(convert: Callable[[Any], Any], forms: Any = Any) -> BeforeValidator:
    """Accept `forms`, which `convert` turns into the field's own."""
    return BeforeValidator(convert, json_schema_input_type=forms)


def written_as(forms: Any) -> BeforeValidator:
    """Tell the JSON Schema of forms that something else converts, such as the model's `longhand`."""
    return shaped(lambda value: value, forms)


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def matching(pattern: re.Pattern[str], rule: str) -> AfterValidator:
    def check(value: str) -> str:
        if not pattern.fullmatch(value):
            raise ValueError(f'"{shorten(value, 60)}" must {rule}')
        return value

    return AfterValidator(check)


def _filled(text: str) -> str:
    if not text.strip():
        raise ValueError("it must not be empty")
    return text


def _pattern(text: str) -> str:
    _filled(text.removeprefix("re:"))
    return f"re:{patterns.checked(text[3:])}" if text.startswith("re:") else text


def env_pairs(value: Any) -> list[tuple[str, str]]:
    pairs: list[tuple[str, Any]] = []
    for item in [value] if isinstance(value, dict) else value if isinstance(value, list | tuple) else [None]:
        if isinstance(item, dict):
            pairs.extend(item.items())
        elif isinstance(item, str) and "=" in item:
            name, _, text = item.partition("=")
            pairs.append((text_at(mark_of(item), name), text))
        else:
            found = f', not "{shorten(item, 60)}"' if isinstance(item, str) else ""
            raise NodeError(item, f"expected a map, or a list of NAME=value or NAME: value{found}")
    for name, text in pairs:
        if not VARIABLE_NAME.fullmatch(name):
            raise NodeError(name, f'"{name}" is not a valid environment variable name')
        if isinstance(text, dict | list):
            raise NodeError(text, f"the value of {name} must be text; quote it")
    return [(name, text or "") for name, text in pairs]


def _words(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if len(value) > 4096:  # Splitting takes quadratic time.
        raise ValueError("it is longer than the limit of 4,096 characters; write it as a list")
    return shlex.split(value)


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
    if isinstance(value, dict) and LOCAL in value:
        raise ValueError("a label needs a name")
    return {LOCAL: ""} if value == "local" else value


LOCAL = ""  # The selector key that stands for `local`. No label can have it.

Filled = Annotated[str, AfterValidator(_filled)]
Identifier = Annotated[str, matching(IDENTIFIER, "start with a letter and hold only letters, digits and _")]
Pattern = Annotated[str, AfterValidator(_pattern)]  # Literal text, or `re:` and a regular expression.
Expectation = Annotated[Pattern, AfterValidator(comparisons.checked)]  # Or `num:` and a comparison.
Seconds = Annotated[float, Field(ge=0, le=LONGEST // SECOND)]
Count = Annotated[int, Field(ge=0, le=1_000_000_000)]
Duration = Annotated[int, shaped(_duration, str)]  # Milliseconds.
Json = Annotated[Any, shaped(typed)]
Texts = Annotated[tuple[str, ...], shaped(listed, str | list[str])]
Words = Annotated[tuple[str, ...], shaped(_words, str | list[str])]
ExitCodes = Annotated[tuple[int, ...], shaped(listed, int | list[int])]
Env = Annotated[tuple[tuple[str, str], ...], shaped(env_pairs, dict[str, Any] | list[str | dict[str, Any]])]
SignalName = Annotated[str, shaped(_signal, str)]
Selector = Annotated[dict[str, str], shaped(_selector, str | dict[str, Any])]
RelativePath = Annotated[str, AfterValidator(checked_path)]
_SOME = Field(min_length=1, max_length=10_000)
Globs = Annotated[
    tuple[Annotated[str, AfterValidator(checked_pattern)], ...], _SOME, shaped(listed, str | list[str])
]
# The rest is checked when a run is made, so that a scheduled slot has an answer.
Dependencies = Annotated[
    tuple[Annotated[str, AfterValidator(literal)], ...], _SOME, shaped(listed, str | list[str])
]
