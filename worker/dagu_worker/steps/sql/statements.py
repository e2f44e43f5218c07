"""From a step's query to statements that are sent one at a time, each with its own parameters."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from dagu_common.text import did_you_mean
from dagu_common.workflow.references import Scope
from dagu_worker.errors import StepError
from dagu_worker.steps.sql.interpolation import filled_tokens
from dagu_worker.steps.sql.tokens import HOLE, Dialect, Token

Params = dict[str, Any] | list[Any] | None
Filled = tuple[Token, str]
_READING = ("select", "with", "table", "values")
_WRITING = frozenset({"into", "insert", "update", "delete", "merge"})


class Statement(NamedTuple):
    text: str
    values: list[Any]
    line: int  # Where in the query it starts.
    only_reads: bool  # Then nothing is lost when its last rows are not fetched.
    has_references: bool


def statements(query: str, params: Params, scope: Scope, dialect: Dialect) -> list[Statement]:
    """All are prepared before the first one runs, so that a mistake in the last changes nothing."""
    binder = _Binder(params, dialect)
    found = [binder.bind(part, words) for part, words in _split(filled_tokens(query, scope, dialect))]
    if not found:
        raise StepError("the query holds no statement")
    binder.check_all_used()
    return found


def _split(filled: Iterable[Filled]) -> Iterator[tuple[list[Filled], list[str]]]:
    part: list[Filled] = []
    words: list[str] = []
    depth, in_body = 0, False
    for token, text in filled:
        if token.kind in ("space", "comment"):
            part += [(token, text)] if part else []
        elif token.text == ";" and depth <= 0 and (not in_body or _ends_body(words)):
            if part:
                yield part, words
            part, words, depth, in_body = [], [], 0, False
        else:
            part.append((token, text))
            words.append(token.text.lower())
            depth += (token.text == "(") - (token.text == ")")
            in_body = in_body or _starts_body(words)
    if part:
        yield part, words


def _starts_body(words: list[str]) -> bool:
    """SQLite's triggers and PostgreSQL's `BEGIN ATOMIC` functions hold semicolons of their own."""
    if words[0] != "create":
        return False
    return words[-2:] == ["begin", "atomic"] or (words[-1] == "begin" and "trigger" in words[1:3])


def _ends_body(words: list[str]) -> bool:
    return words[-2:] in ([";", "end"], ["atomic", "end"])


class _Binder:
    """Renumbers placeholders from 1 in each statement, since one `params` serves the whole query."""

    def __init__(self, params: Params, dialect: Dialect) -> None:
        self._params, self._dialect = params, dialect
        self._highest = 0

    def bind(self, part: list[Filled], words: list[str]) -> Statement:
        numbers: dict[Any, int] = {}
        texts, brackets = [], 0
        mark = "$" if self._dialect is Dialect.POSTGRES else "?"
        for token, text in part:
            brackets += (token.text == "[") - (token.text == "]")
            key = self._key(token, in_brackets=brackets > 0)
            texts.append(text if key is None else f"{mark}{numbers.setdefault(key, len(numbers) + 1)}")
        return Statement(
            "".join(texts),
            [self._params[key] for key in numbers] if self._params else [],
            part[0][0].line,
            words[0] in _READING and _WRITING.isdisjoint(words),
            any(HOLE in token.text for token, _ in part),
        )

    def _key(self, token: Token, *, in_brackets: bool) -> str | int | None:
        params = self._params
        if token.kind == "named":
            names = params if isinstance(params, dict) else {}
            if token.text[1:] in names:
                return token.text[1:]
            if not in_brackets:  # There it may be the end of an array slice.
                raise _missing(token, did_you_mean(token.text[1:], names))
        elif token.kind == "positional":
            if self._dialect is Dialect.POSTGRES and not (params and isinstance(params, list)):
                return None  # PREPARE and function bodies have a $1 of their own.
            number = int(token.text[1:] or self._highest + 1)
            if not isinstance(params, list) or not 1 <= number <= len(params):
                raise _missing(token, "")
            self._highest = max(self._highest, number)
            return number - 1
        return None

    def check_all_used(self) -> None:
        if isinstance(self._params, list) and self._highest < len(self._params):
            raise StepError(f"params has {len(self._params)} values, but the query uses {self._highest}")


def _missing(token: Token, hint: str) -> StepError:
    return StepError(f"params has no value for {token.text} in line {token.line} of the query{hint}")
