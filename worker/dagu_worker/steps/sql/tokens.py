"""Just enough of each database's lexer to tell code from strings, quoted names and comments."""

import re
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from dagu_worker.errors import StepError

HOLE = "\0"  # Stands where a reference's value will go. No query can hold one of its own.


class Dialect(Enum):
    POSTGRES = "postgres"
    SQLITE = "sqlite"

    def quote(self, name: str) -> str:
        """SQLite reads an unknown name in double quotes as a string, so it gets backticks."""
        mark = '"' if self is Dialect.POSTGRES else "`"
        return mark + name.replace(mark, mark * 2) + mark


class Token(NamedTuple):
    kind: str  # The name of a group in the patterns below.
    text: str
    line: int


_LETTER = r"A-Za-z_\x80-\U0010ffff"
_WORD = rf"[{_LETTER}0-9\0][{_LETTER}0-9\0$]*+"
_STRING = r"'(?:[^']++|'')*+'"
_ESCAPED = r"'(?:[^'\\]++|\\.|'')*+'"
# A PostgreSQL string that goes on in the next line keeps the escape rules that it began with.
_NEXT_LINE = r"(?:[ \t\f\v]|--[^\n\r\0]*+)*+[\n\r](?:[ \t\f\v\n\r]|--[^\n\r\0]*+)*+"
_PATTERNS = {
    Dialect.POSTGRES: re.compile(
        rf"""(?P<space>[ \t\f\v\n\r]+) | (?P<comment>--[^\n\r]*) | (?P<nested>/\*)
        | (?P<escaped>[eE]{_ESCAPED}(?:{_NEXT_LINE}{_ESCAPED})*+)
        | (?P<coded>(?:[bBxX]|[uU]&){_STRING}(?:{_NEXT_LINE}{_STRING})*+|[uU]&"(?:[^"]++|"")*+")
        | (?P<quoted>{_STRING}|"(?:[^"]++|"")*+")
        | (?P<body>(?P<tag>\$(?:[{_LETTER}][{_LETTER}0-9]*+)?\$).*?(?P=tag))
        | (?P<unclosed>[eE]?'|"|\$(?:[{_LETTER}][{_LETTER}0-9]*+)?\$)
        | (?P<positional>\$[0-9]{{1,9}}) | (?P<named>(?<![\w\0)\]]):[A-Za-z_]\w*)
        | (?P<word>{_WORD}) | (?P<mark>::|.)""",
        re.VERBOSE | re.DOTALL,
    ),
    Dialect.SQLITE: re.compile(
        rf"""(?P<space>[ \t\f\n\r]+) | (?P<comment>--[^\n]*|/\*.*?(?:\*/|\Z))
        | (?P<coded>[xX]{_STRING}|\[[^\]]*+\])
        | (?P<quoted>{_STRING}|"(?:[^"]++|"")*+"|`(?:[^`]++|``)*+`) | (?P<unclosed>['"`\[])
        | (?P<positional>\?[0-9]{{0,9}}|\$[0-9]{{1,9}}) | (?P<named>[:@$][A-Za-z_]\w*)
        | (?P<word>{_WORD}) | (?P<mark>.)""",
        re.VERBOSE | re.DOTALL,
    ),
}
_COMMENT_MARK = re.compile(r"/\*|\*/")


def tokens(text: str, dialect: Dialect) -> Iterator[Token]:
    at, line = 0, 1
    while match := _PATTERNS[dialect].match(text, at):
        kind, end = match.lastgroup or "", match.end()
        if kind == "unclosed":
            raise StepError(f"the {match[0]} in line {line} of the query is never closed")
        if kind == "nested":
            kind, end = "comment", _comment_end(text, at, line)
        yield Token(kind, text[at:end], line)
        at, line = end, line + text.count("\n", at, end)


def _comment_end(text: str, start: int, line: int) -> int:
    depth = 0
    for mark in _COMMENT_MARK.finditer(text, start):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    raise StepError(f"the /* in line {line} of the query is never closed")
