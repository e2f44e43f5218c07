"""The process that runs a filter. It imports nothing of ours, so that it starts quickly."""

import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import jq

MAX_BYTES = 128 << 20
_INDENT = "    "
# The library would end in silence, and with success, at `halt_error`.
_PRELUDE = "def halt_error: error; def halt_error($status): error;"
_RAW = 'if . == null then "" else tostring end'
_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|\[\]|\{\}|[\[\]{},:]')
# jq quotes the start or the ends of a long value. Part of a secret would escape masking.
_CUT_VALUE = re.compile(r"(?<=\w )\([\"\[{].{0,40}?\.\.\..{0,40}?\)(?=[ :]|$)")


def main(program: str, variables: dict[str, str], raw: bool, text: str = "", path: str = "") -> None:
    compiled, where = _compiled(program, variables, raw), path or '"data"'
    try:
        for where, document in _documents(path) if path else [('"data"', _valid(text))]:
            if not document.strip():
                sys.exit(f"{where} holds no JSON")
            for result in compiled.input_text(document):
                print(result if raw else _indented(result))
    except OSError as error:
        sys.exit(f"cannot read {path}: {error.strerror}")
    except ValueError as error:
        reason = _CUT_VALUE.sub("(...)", str(error))
        if reason.startswith("parse error: "):
            sys.exit(f"{where} is not valid JSON: {reason.removeprefix('parse error: ')}")
        sys.exit(f"the filter failed: {reason}")


def _compiled(program: str, variables: dict[str, str], raw: bool) -> Any:
    """It gives each result as text, since the library would round a long number on its way to Python."""
    program, arguments = _valid(program), {name: _valid(text) for name, text in variables.items()}
    parsed = "".join(f"(${name} | fromjson) as ${name} | " for name in variables if name != "ENV")
    whole = f"{_PRELUDE} {parsed}({program}\n\n) | {_RAW if raw else 'tojson'}"
    try:
        jq.compile(program, args=arguments)  # Alone first, so that an error shows the author's own lines.
        return jq.compile(whole, args=arguments)
    except ValueError as error:
        reason = re.sub(r"jq: error: |<top-level>, |\s*jq: \d+ compile errors?", "", str(error))
        sys.exit(f"the filter is not valid: {reason}")


def _valid(text: str) -> str:
    """A step's output need not be UTF-8."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _documents(path: str) -> Iterator[tuple[str, str]]:
    """The whole file or, if it is large, each of its lines, with the name that an error gives it."""
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size <= MAX_BYTES:
            data = file.read(MAX_BYTES)
            yield (
                path,
                data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"),
            )
            return
        for number, line in enumerate(iter(lambda: file.readline(MAX_BYTES + 1), b""), 1):
            where = f"line {number} of {path} (over {MAX_BYTES >> 20} MiB, so read by lines)"
            if len(line) > MAX_BYTES:
                sys.exit(f"{where} is longer than the limit of {MAX_BYTES >> 20} MiB")
            if line.strip():
                yield where, line.decode("utf-8-sig", "replace")


def _indented(compact: str) -> str:
    """Done on the text, which keeps every digit of a number."""
    depth = 0

    def spaced(found: re.Match[str]) -> str:
        nonlocal depth
        token = found[0]
        if token in ("]", "}"):
            depth -= 1
            return f"\n{_INDENT * depth}{token}"
        if token in ("[", "{", ","):
            depth += token != ","
            return f"{token}\n{_INDENT * depth}"
        return ": " if token == ":" else token

    return _TOKEN.sub(spaced, compact)
