"""Reading a command as a program and its arguments, where that means what a shell would make of it."""

import os
import re
from collections.abc import Mapping

from dagu_common.workflow.references import Scope, Value
from dagu_worker.values.inner_code import Reader, reader_of

_HOLE = "\0"
_EXPANSION = r"\0|\$\{(\w+)\}|\$([A-Za-z_]\w*+|[1-9])"
_PART = re.compile(
    rf"""(?P<gap>[ \t]+)|'(?P<single>[^']*)'|"(?P<double>(?:[^"\\]|\\.)*+)"|\\(?P<escaped>.)"""
    rf"""|(?P<bare>(?:[^\s'"\\|&;<>()`$]|{_EXPANSION})++)|.""",
    re.DOTALL,
)
_IN_DOUBLE = re.compile(rf"""{_EXPANSION}|\\([$`"\\])|`|\$[({{@*#?$!0-]""")
_FOR_A_SHELL = re.compile(
    r"\w+=.*|[!.:{]|cd|exit|export|set|unset|source|eval|exec|trap|wait|read|umask|ulimit"
    r"|command|type|hash|alias|readonly"
)


class _NotPlainError(Exception):
    pass


def plain_words(
    text: str, scope: Scope, variables: Mapping[str, str], entrypoint: list[str]
) -> list[str] | None:
    """None if it needs a shell. An entrypoint is given patterns and braces as they stand."""
    pieces = list(scope.pieces(text.strip(), variables=False))
    values = (piece.text for piece in pieces if isinstance(piece, Value))
    line = "".join(_HOLE if isinstance(piece, Value) else piece.replace(_HOLE, "") for piece in pieces)
    program = " ".join([*map(os.path.basename, entrypoint), ""])

    def expanded(match: re.Match[str]) -> str:
        value = next(values) if match[0] == _HOLE else match[3] or variables.get(match[1] or match[2])
        if value is None:
            raise _NotPlainError
        return value

    words: list[list[str]] = [[]]
    try:
        for part in _PART.finditer(line):
            start, end = (at + len(program) for at in part.span())
            is_code = _HOLE in part[0] and reader_of(program + line, start, end) is not Reader.PROGRAM
            is_pattern = part["bare"] and re.search(r"[*?\[{]|^[~#]", re.sub(_EXPANSION, "x", part[0]))
            has_older_meaning = scope.classic and "$" in (part["single"] or "")
            if not part.lastgroup or is_code or has_older_meaning or (is_pattern and not entrypoint):
                return None
            if part["gap"]:
                words.append([])
            elif part["bare"]:  # As in a shell, a value outside quotes is split at its spaces.
                first, *others = re.split(r"[ \t\n]+", _IN_DOUBLE.sub(expanded, part[0]))
                words[-1] += filter(None, [first])
                words += ([word] if word else [] for word in others)
            elif part["single"] is not None:
                words[-1].append(re.sub(_HOLE, expanded, part["single"]))
            else:
                words[-1].append(part["escaped"] or _IN_DOUBLE.sub(expanded, part["double"]))
    except _NotPlainError:
        return None
    if not (argv := ["".join(word) for word in words if word]):
        return None
    is_builtin = _FOR_A_SHELL.fullmatch(argv[0]) and not (
        entrypoint and argv[0].isalpha() and argv[0] != "exit"
    )
    return None if is_builtin else argv
