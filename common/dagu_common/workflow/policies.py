"""When a step or a run goes ahead, is tried again, or is forgiven."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from dagu_common.backoff import Backoff
from dagu_common.workflow.fields import (
    Count,
    ExitCodes,
    Expectation,
    Filled,
    Node,
    Pattern,
    Seconds,
    listed,
    shaped,
    written_as,
)

NUMBER = re.compile(r"[0-9]{1,10}(\.[0-9]+)?")


def _factor(value: Any) -> float:
    word = str(value).lower()
    if word in ("true", "false", "0", "0.0"):
        return 2.0 if word == "true" else 1.0
    if not NUMBER.fullmatch(word) or float(word) <= 1:
        raise ValueError(f'expected true, false or a multiplier greater than 1, not "{value}"')
    return float(word)


def _whole(text: str) -> str:
    if NUMBER.fullmatch(text) and not float(text).is_integer():
        raise ValueError(f'expected a whole number, not "{text}"')
    return text


def _number_or_reference(text: str) -> str:
    if not NUMBER.fullmatch(text) and "$" not in text and "`" not in text:
        raise ValueError(f'expected a number that is not negative, or a reference to one, not "{text}"')
    return text


Factor = Annotated[float, shaped(_factor, bool | float)]
LateNumber = Annotated[str, AfterValidator(_number_or_reference), written_as(float | str)]
LateCount = Annotated[LateNumber, AfterValidator(_whole)]


class Condition(Node):
    """With `expected`, a value to compare. Without, a command whose exit status decides."""

    renames = {"command": "condition"}

    condition: Filled | None = None
    eval: Filled | None = None
    expected: Expectation | None = None
    negate: bool = False

    @classmethod
    def longhand(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.get("expected", "") is None:
            # Were it dropped like other empty keys, the value to compare would be run as a command.
            raise ValueError('"expected" must be a string, and not empty')
        return {"condition": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.condition is None) == (self.eval is None):
            raise ValueError('give exactly one of "condition" and "eval"')
        if self.eval is not None and self.expected is None:
            raise ValueError('"eval" needs "expected"')
        return self


Conditions = Annotated[tuple[Condition, ...], shaped(listed, str | Condition | list[str | Condition])]


class StepRetry(Node):
    renames = {"exit_codes": "exit_code"}

    limit: LateCount
    interval_sec: LateNumber = "0"  # Only a classic file may leave it out.
    exit_code: ExitCodes = ()
    backoff: Factor = 1.0
    max_interval_sec: LateNumber = "0"


class RunRetry(Node):
    limit: Count
    interval_sec: Seconds = 60
    backoff: Factor = 1.0
    max_interval_sec: Annotated[Seconds, Field(gt=0)] = 3600

    @classmethod
    def longhand(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.keys() & {"exit_code", "exitCode"}:
            raise ValueError('"exit_code" works only in the retry policy of a step, or of "defaults"')
        return value

    @model_validator(mode="after")
    def _waits_between_attempts(self) -> Self:
        if self.limit and not self.interval_sec:
            raise ValueError('"interval_sec" must be greater than 0')
        return self

    @property
    def waits(self) -> Backoff:
        return Backoff(self.interval_sec, self.backoff, self.max_interval_sec)


class Repeat(Node):
    repeat: Annotated[
        Literal["while", "until", "true", "false"] | None, shaped(lambda word: str(word).lower(), bool | str)
    ] = None
    interval_sec: LateNumber = "0"
    backoff: Factor = 1.0
    max_interval_sec: LateNumber = "0"
    limit: LateCount = "0"
    condition: Filled | None = None
    expected: Expectation | None = None
    exit_code: ExitCodes = ()

    @model_validator(mode="after")
    def _can_end(self) -> Self:
        if self.repeat in ("while", "until") and not self.condition and not self.exit_code:
            raise ValueError(f'"repeat: {self.repeat}" needs "condition" or "exit_code"')
        if self.expected and not self.condition:
            raise ValueError('"expected" needs "condition"')
        return self

    @property
    def mode(self) -> Literal["while", "until"] | None:
        """Older files leave the mode to be inferred from the other fields."""
        if self.repeat in ("while", "true"):
            return "while"
        if self.repeat == "until" or (self.repeat is None and self.expected):
            return "until"
        return "while" if self.repeat is None and (self.condition or self.exit_code) else None


class ContinueOn(Node):
    renames = {"failed": "failure"}

    failure: bool = False
    skipped: bool = False
    exit_code: ExitCodes = ()
    output: Annotated[tuple[Pattern, ...], shaped(listed, str | list[str])] = ()
    mark_success: bool = False

    @classmethod
    def longhand(cls, value: Any) -> Any:
        if isinstance(value, str) and value.lower() not in ("failed", "failure", "skipped"):
            raise ValueError(f'expected "failed", "skipped" or a map, not "{value}"')
        return {value.lower(): True} if isinstance(value, str) else value
