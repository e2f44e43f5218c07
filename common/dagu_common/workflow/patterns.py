"""Users' regular expressions. They are RE2's, as in Go, so no pattern or text can make a match hang."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from dagu_common.text import shorten

# At worst each byte of a text costs every instruction. The memory also bounds the time to compile.
_MAX_INSTRUCTIONS, _MAX_MEMORY = 5000, 2 << 20
_MAX_CLASSES = 10  # Of Unicode. Each takes up to a millisecond to parse, while no other thread runs.


@lru_cache(maxsize=64)
def matcher(pattern: str) -> Callable[[str], bool]:
    """A test for whether a text holds a match. Raises ValueError for an invalid pattern."""
    compiled = _compile(pattern)
    return lambda text: compiled.search(_valid_utf8(text)) is not None


def line_finder(
    pattern: str, *, ignore_case: bool, fixed: bool
) -> Callable[[bytes, int, int], tuple[int, int] | None]:
    """Gives where the first match lies between two offsets of UTF-8 text. No match spans two lines."""
    import re2

    if not fixed and pattern.lower().count("\\p") > _MAX_CLASSES:
        raise ValueError(f"a pattern may have at most {_MAX_CLASSES} Unicode classes, such as \\pL")
    options = {"case_sensitive": not ignore_case, "literal": fixed, "never_nl": True, "max_mem": _MAX_MEMORY}
    compiled = _compile(pattern, **options)  # By itself first, so that an error quotes only what was given.
    if compiled.programsize > _MAX_INSTRUCTIONS:
        raise ValueError(f'"{shorten(pattern, 60)}" is too complex to search with; repeat less of it')
    if not fixed:
        compiled = _compile(f"(?m){pattern}", **options)
    re2.purge()  # Its own cache would keep the memory of 128 searches.
    return lambda text, start, stop: (found := compiled.search(text, start, stop)) and found.span()


def checked(pattern: str) -> str:
    matcher(pattern)
    return pattern


def _compile(pattern: str, **settings: object) -> Any:
    import re2

    options = re2.Options()
    for name, value in {"log_errors": False, "never_capture": True, **settings}.items():
        setattr(options, name, value)
    try:
        return re2.compile(_valid_utf8(pattern), options)
    except re2.error as error:
        reason = shorten(error.args[0].decode(errors="replace"), 100)
        raise ValueError(f'"{shorten(pattern, 60)}" is not a valid regular expression: {reason}') from None


def _valid_utf8(text: str) -> bytes:
    """Output need not be UTF-8, and `.` would stop at a stray byte."""
    return text.encode(errors="replace")
