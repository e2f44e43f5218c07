"""Enough YAML colouring to find one's way in a DAG file. It never changes the text."""

import re

_KEY = re.compile(r"([ \t-]*+)([\w.-]++)(:(?: .*)?)")

Token = tuple[str, str]  # A class name, and text.


def yaml_lines(source: str) -> list[list[Token]]:
    return [_tokens(line) for line in source.removesuffix("\n").split("\n")]


def _tokens(line: str) -> list[Token]:
    if line.lstrip().startswith("#"):
        return [("comment", line)]
    if match := _KEY.fullmatch(line):
        return [("", match[1]), ("key", match[2]), ("", match[3])]
    return [("", line)]
