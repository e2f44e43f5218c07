"""Finding the lines of one log that match, a small piece at a time.

RE2 scans a whole piece in one call, during which other threads run. So Python's share is the lines that
match, and the size of a piece and of a pattern bounds the time of every call.
"""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dagu_common.config.charsets import Charset
from dagu_common.errors import InvalidError
from dagu_common.workflow import patterns

MAX_PATTERN = 1000  # Characters.
MAX_TEXT = 2000  # Bytes of a line that are shown.
PIECE = 64 << 10
_OVERLAP = 4 << 10  # Between the pieces of a longer line.
_COLOURS = re.compile(rb"\x1b\[[0-9;:]{0,64}[mK]")
# These would not take the edge of a line for the edge of the text.
_SEES_PAST_A_LINE = re.compile(r"\\[AzC]|\(\?[a-zA-Z]*-")


class Line(NamedTuple):
    number: int  # From 1.
    text: str
    start: int  # Of the first match within `text`, in characters.
    end: int


class Pattern:
    def __init__(self, text: str, *, ignore_case: bool = False, fixed: bool = False) -> None:
        if not 0 < len(text) <= MAX_PATTERN or "\n" in text:
            raise InvalidError(f"a pattern must be one line of 1 to {MAX_PATTERN:,} characters")
        try:
            self._find = patterns.line_finder(text, ignore_case=ignore_case, fixed=fixed)
        except ValueError as error:
            raise InvalidError(str(error)) from None
        self._line_by_line = not fixed and bool(_SEES_PAST_A_LINE.search(text))

    def lines(self, blocks: Iterable[bytes], charset: Charset) -> Iterator[Line | None]:
        """None comes between pieces, so that the caller can stop or rest however rare matches are."""
        number, reported, rest, skip = 1, 0, b"", 0
        for piece, is_last in _pieces(blocks, charset):
            data = _plain(rest + piece)
            if is_last and data and not data.endswith(b"\n"):
                data += b"\n"
            whole = data.rfind(b"\n") + 1
            is_cut = not whole and len(data) > PIECE
            # A byte is left unsearched beside each cut, so that `^` and `$` do not match there.
            for line in self._within(data, skip, len(data) - 1 if is_cut else whole - 1, number):
                if line is None or line.number > reported:
                    reported = line.number if line else reported
                    yield line
            number += data.count(b"\n")
            if is_cut:
                rest, skip = data[-_OVERLAP:], 1
            else:
                rest, skip = data[whole:], 0 if whole else skip
            yield None

    def _within(self, data: bytes, at: int, stop: int, number: int) -> Iterator[Line | None]:
        while at <= stop:
            if not (span := self._next(data, at, stop)):
                if not self._line_by_line:
                    return
                at, number = _line_end(data, at) + 1, number + 1
                yield None
                continue
            first, last = data.rfind(b"\n", 0, span[0]) + 1, _line_end(data, span[0])
            number += data.count(b"\n", at, first)
            yield _shown(number, data[first:last], span[0] - first, span[1] - first)
            at, number = last + 1, number + 1

    def _next(self, data: bytes, at: int, stop: int) -> tuple[int, int] | None:
        if not self._line_by_line:
            return self._find(data, at, stop)
        first = data.rfind(b"\n", 0, at) + 1
        span = self._find(data[first : _line_end(data, at)], at - first, stop - first)
        return (first + span[0], first + span[1]) if span else None


def _pieces(blocks: Iterable[bytes], charset: Charset) -> Iterator[tuple[bytes, bool]]:
    """As valid UTF-8, since `.` would stop at a stray byte. Each comes with whether it is the last."""
    decoder = codecs.getincrementaldecoder(charset.codec)("replace")
    mark = "\ufeff"
    for block in blocks:
        for at in range(0, len(block), PIECE):
            yield decoder.decode(block[at : at + PIECE]).removeprefix(mark).encode(errors="replace"), False
            mark = ""
    yield decoder.decode(b"", final=True).encode(errors="replace"), True


def _plain(data: bytes) -> bytes:
    """What a person sees of it."""
    data = _COLOURS.sub(b"", data) if b"\x1b" in data else data
    return data.replace(b"\r\n", b"\n") if b"\r" in data else data


def _line_end(data: bytes, at: int) -> int:
    found = data.find(b"\n", at)
    return len(data) if found < 0 else found


def _shown(number: int, line: bytes, start: int, end: int) -> Line:
    """Of a long line, the part around its match."""
    first = max(0, min(start - MAX_TEXT // 10, len(line) - MAX_TEXT))
    last = first + MAX_TEXT
    end = min(end, last)
    before, match, after = (
        part.decode(errors="ignore") for part in (line[first:start], line[start:end], line[end:last])
    )
    before, after = "..." * (first > 0) + before, after + "..." * (last < len(line))
    return Line(number, before + match + after, len(before), len(before) + len(match))
