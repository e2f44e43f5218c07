"""References in a query. A value becomes text, a name or a number, as its place decides, and never SQL.

The query is cut into tokens before any value is in it, so no value can move a token's end.
Where a value cannot be written safely, the step fails and says what to write instead.
"""

import re
import string
from collections.abc import Iterator, Sequence
from dataclasses import replace

from dagu_common.text import shorten
from dagu_common.workflow.references import Scope, Value
from dagu_worker.errors import StepError
from dagu_worker.steps.sql.tokens import HOLE, Dialect, Token, tokens

# The dollar signs that are SQL's: `$1`, `$$`, `$tag$`, `v$session` and the end of a pattern.
_SQL_DOLLAR = re.compile(r"\$(?![{A-Za-z_])|(?<=[\w$])\$(?!\{)|\$(?=\w++\$(?!\{))")
_HIDDEN = "\ud800"  # No decoded text holds this half of a surrogate pair.
_DIGITS = r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?"
_NUMBER = re.compile(_DIGITS)
_NUMBERS = re.compile(rf"{_DIGITS}(?: *, *{_DIGITS})*")
_NAME = re.compile(r"[^\W0-9]\w*(?:\.[^\W0-9]\w*)*")
_WORD = re.compile(r"\w+")
_PLAIN = re.compile(r"\w+(?:[-.:]\w+)*")  # A word, a number, a date or a time.
_CONSTANTS = ("true", "false", "null", "asc", "desc")
_BEFORE_A_NAME = {
    *("from", "join", "into", "update", "table", "truncate", "references", "exists", "only", "copy"),
    *("schema", "database", "view", "index", "sequence", "column", "role", "analyze", "vacuum", "to", "by"),
}
_COMPARISONS = (["distinct", "from"], ["similar", "to"])
_FOLD = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def filled_tokens(query: str, scope: Scope, dialect: Dialect) -> Iterator[tuple[Token, str]]:
    """Each token as the author wrote it, with its text once the values are in."""
    template, values = _template(query, scope)
    found, unused = list(tokens(template, dialect)), iter(values)
    before: list[str] = []
    for index, token in enumerate(found):
        text = token.text
        if HOLE in text:
            own = [next(unused) for _ in range(text.count(HOLE))]
            dotted = index + 1 < len(found) and found[index + 1].text == "."
            text = _bare(text, own, before, dotted, dialect) if token.kind == "word" else _inside(token, own)
        if token.kind not in ("space", "comment"):
            before = [*before[-1:], token.text.lower()]
        yield token, text


def _template(query: str, scope: Scope) -> tuple[str, list[Value]]:
    parts, values = [], []
    # Single quotes are how SQL writes text, so here they cannot mean "do not expand".
    for piece in replace(scope, quotes_protect=False).pieces(_SQL_DOLLAR.sub(_HIDDEN, query)):
        text = (piece if isinstance(piece, str) else piece.text).replace(_HIDDEN, "$")
        if re.search("[\0\ud800-\udfff]", text):
            subject = "the query" if isinstance(piece, str) else f"the value of {piece.written}"
            raise StepError(f"{subject} holds a NUL or bytes that are not UTF-8")
        if isinstance(piece, Value) and not piece.written.startswith("${consts."):
            values.append(Value(text, piece.written.replace(_HIDDEN, "$")))
            text = HOLE
        parts.append(text)
    return "".join(parts), values


def _inside(token: Token, values: list[Value]) -> str:
    if token.kind == "comment":
        return token.text.replace(HOLE, " ")
    if token.kind == "quoted":
        mark = token.text[0]
        return _fill(token.text, [value.text.replace(mark, mark * 2) for value in values])
    if token.kind == "escaped":
        return _fill(token.text, [value.text.replace("\\", "\\\\").replace("'", "''") for value in values])
    # A body may be in any language, and the other forms have no way to escape a quote.
    marks = token.text[: token.text.index("$", 1) + 1] if token.kind == "body" else "these quotes"
    _demand(_PLAIN, values, f"inside {marks} it must be one word, number or date; pass other text in params")
    return _fill(token.text, [value.text for value in values])


def _bare(word: str, values: list[Value], before: list[str], dotted: bool, dialect: Dialect) -> str:
    text, previous = _fill(word, [value.text for value in values]), "".join(before[-1:])
    if word.strip(HOLE):
        _demand(_NUMBER if word[0].isdecimal() else _WORD, values, _advice(word, values))
        return text
    if _NUMBER.fullmatch(text) or (before == ["in", "("] and _NUMBERS.fullmatch(text)):
        return text if previous == "." else f" {text}"  # Or `1-${N}` could start a comment.
    names = dotted or previous == "." or (previous in _BEFORE_A_NAME and before not in _COMPARISONS)
    if names and _NAME.fullmatch(text):
        # Quoted so that it cannot be a keyword, and folded as it would have been without the quotes.
        folded = text.translate(_FOLD) if dialect is Dialect.POSTGRES else text
        return " " + ".".join(map(dialect.quote, folded.split("."))) + " "
    if text.lower() in _CONSTANTS:
        return f" {text} "
    raise _refusal(values[0], _advice(word, values))


def _advice(word: str, values: list[Value]) -> str:
    written = _fill(word, [value.written for value in values])
    return f"it cannot stand there without quotes; write '{written}' for text or \"{written}\" for a name"


def _demand(pattern: re.Pattern[str], values: list[Value], rule: str) -> None:
    for value in values:
        if not pattern.fullmatch(value.text):
            raise _refusal(value, rule)


def _refusal(value: Value, rule: str) -> StepError:
    """The value itself is not shown: a secret that was cut short would escape masking."""
    state = "is empty" if not value.text else "holds text"
    return StepError(f"{shorten(value.written, 80)} in the query {state}, and {rule}")


def _fill(text: str, values: Sequence[str]) -> str:
    return "".join(part + value for part, value in zip(text.split(HOLE), [*values, ""], strict=True))
