"""Users' regular expressions. They are RE2's, as in Go, so no pattern or text can make a match hang."""

from collections.abc import Callable
from functools import lru_cache

from dagu_common.text import shorten


@lru_cache(maxsize=64)
def matcher(pattern: str) -> Callable[[str], bool]:
    """A test for whether a text holds a match. Raises ValueError for an invalid pattern."""
    import re2

    options = re2.Options()
    options.log_errors, options.never_capture = False, True
    try:
        compiled = re2.compile(_valid_utf8(pattern), options)
    except re2.error as error:
        reason = shorten(error.args[0].decode(errors="replace"), 100)
        raise ValueError(f'"{shorten(pattern, 60)}" is not a valid regular expression: {reason}') from None
    return lambda text: compiled.search(_valid_utf8(text)) is not None


def checked(pattern: str) -> str:
    matcher(pattern)
    return pattern


def _valid_utf8(text: str) -> bytes:
    """Output need not be UTF-8, and `.` would stop at a stray byte."""
    return text.encode(errors="replace")
