"""Finding the command substitutions in a value."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

_SUBSTITUTION = re.compile(r"(?<!\\)(?:`((?:[^`\\]|\\.)*+)`|\$\()", re.DOTALL)
_CHOICE = re.compile(r"(?<!\\)\$\{(\w+)(:?)([-=+])((?:[^{}`]|\{[^{}]*+\}|`[^`]*+`){1,4096}+)\}", re.ASCII)


class Choice(NamedTuple):
    """`${NAME:-word}` and its like. A command in the word runs only if the word is chosen."""

    start: int
    end: int
    name: str
    needs_content: bool
    operator: str
    word: str

    def settled_by(self, variables: Mapping[str, str]) -> str | None:
        """Its value, unless that is the word."""
        value = variables.get(self.name)
        is_set = bool(value) if self.needs_content else value is not None
        if self.operator == "+":
            return None if is_set else ""
        return value if is_set else None


def choice_around(text: str, start: int, position: int) -> Choice | None:
    """The one that opens between `start` and `position`, and closes later."""
    while (start := text.find("${", start, position)) >= 0:
        if (match := _CHOICE.match(text, start)) and match.end() > position:
            return Choice(start, match.end(), match[1], bool(match[2]), match[3], match[4])
        start += 2
    return None


def substitutions(text: str, *, only_backticks: bool) -> Iterator[tuple[int, int, str]]:
    """The span and the command of each outermost `$(...)` and pair of backticks. An unclosed one is text."""
    opened, ends = [], {}
    for mark in () if only_backticks else re.finditer(r"\\.|[()]", text, re.DOTALL):
        if mark[0] == "(":
            opened.append(mark.end())
        elif mark[0] == ")" and opened:
            ends[opened.pop()] = mark.end()
    at = 0
    while match := _SUBSTITUTION.search(text, at):
        at = ends.get(match.end(), match.end())
        if match[1] is not None:
            yield match.start(), at, match[1]
        elif at > match.end():
            is_arithmetic = ends.get(match.end() + 1) == at - 1
            command = f"echo {text[match.start() : at]}" if is_arithmetic else text[match.end() : at - 1]
            yield match.start(), at, command
