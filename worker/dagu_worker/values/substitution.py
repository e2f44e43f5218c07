"""Finding the command substitutions in a value."""

import re
from collections.abc import Iterator

_SUBSTITUTION = re.compile(r"(?<!\\)(?:`((?:[^`\\]|\\.)*+)`|\$\()", re.DOTALL)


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
