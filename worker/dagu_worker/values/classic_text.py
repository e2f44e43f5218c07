"""The variables that older versions of Dagu filled into a command before any shell saw it.

A shell expands most of them itself. What is left for us are those in single quotes, in a quoted
here-document, and in a script for another interpreter.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping

from dagu_common.workflow.references import Scope, Value

_REFERENCE = re.compile(
    r"\\.|\$\$|\$(?:\{(\w++)(?:[-:#%+=][^{}$'\"`\\\n]*+)?\}|([A-Za-z_]\w*+|[1-9]))", re.ASCII
)
# In these, `$NAME` and `$1` are the language's own.
_OWN_DOLLAR = re.compile(r"fish|t?csh|nu|pwsh|powershell|(?:perl|php)[0-9.]*|[gmn]?awk|tclsh|make")


class Variable(Value):
    """A plain variable, which a shell can also read from its environment."""


def for_shell(pieces: Iterable[str | Value], scope: Scope, inherited: Mapping[str, str]) -> list[str | Value]:
    """The host's own variables stay the shell's, and so does `$1`, which in quotes is most often awk's."""

    def is_ours(name: str, braced: bool) -> bool:
        if braced and name not in scope.variables:
            return name.isupper()  # For the default in `${NAME:-default}`. Without one it stays as written.
        return _is_defined(name, scope, inherited) and (braced or not name.isdecimal())

    return list(_marked(pieces, scope, is_ours))


def for_interpreter(
    pieces: Iterable[str | Value], scope: Scope, inherited: Mapping[str, str], interpreter: str
) -> list[str | Value]:
    def is_ours(name: str, braced: bool) -> bool:
        return braced or (_is_defined(name, scope, inherited) and not _OWN_DOLLAR.fullmatch(interpreter))

    return list(_marked(pieces, scope, is_ours))


def _is_defined(name: str, scope: Scope, inherited: Mapping[str, str]) -> bool:
    return name != "PWD" and name in scope.variables and scope.variables[name] != inherited.get(name)


def _marked(
    pieces: Iterable[str | Value], scope: Scope, is_ours: Callable[[str, bool], bool]
) -> Iterator[str | Value]:
    for piece in pieces:
        if isinstance(piece, Value):
            yield piece
            continue
        start = 0
        for match in _REFERENCE.finditer(piece):
            name = match[1] or match[2]
            if name and is_ours(name, bool(match[1])) and (value := scope.expand(match[0])) != match[0]:
                yield piece[start : match.start()]
                yield Variable(value, match[0])
                start = match.end()
        yield piece[start:]
