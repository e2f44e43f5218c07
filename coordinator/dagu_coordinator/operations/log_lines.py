"""A range of a log's lines, in bounded memory however large the log is."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from dagu_common.config.charsets import UTF_8, Charset

MAX_BYTES = 4 << 20  # Of one excerpt.
EXACT_BYTES = 16 << 20  # The lines of a larger log are estimated from this much of it.
BLOCK_BYTES = 1 << 20


class Source(NamedTuple):
    size: int
    read: Callable[[int, int], bytes]  # Given an offset and a count.
    charset: Charset = UTF_8

    @staticmethod
    def of(data: bytes) -> "Source":
        return Source(len(data), lambda offset, count: data[offset : offset + count])

    def blocks(self, start: int, stop: int) -> Iterator[bytes]:
        while start < stop and (data := self.read(start, min(BLOCK_BYTES, stop - start))):
            start += len(data)
            yield data


class Excerpt(NamedTuple):
    lines: list[bytes]  # In UTF-8.
    has_more: bool  # In the direction of reading: before a tail, and after any other range.


def tail(source: Source, count: int) -> Excerpt:
    start = source.charset.aligned(max(0, source.size - MAX_BYTES))
    data = source.charset.to_utf8(source.read(start, source.size - start))
    lines = data.removesuffix(b"\n").rsplit(b"\n", count) if data else []
    if len(lines) > count or (start and len(lines) > 1):
        return Excerpt(lines[1:], True)  # The first piece is everything earlier, or part of a line.
    return Excerpt(lines, start > 0)


def lines_from(source: Source, first: int, count: int) -> Excerpt:
    """`first` counts from 1. A line too long for an excerpt is cut short."""
    start = _offset_of(source, first)
    data = source.read(start, min(MAX_BYTES, source.size - start))
    cut = start + len(data) < source.size
    data = source.charset.to_utf8(data)
    if cut and b"\n" in data:
        data = data[: data.rindex(b"\n") + 1]
    lines = data.removesuffix(b"\n").split(b"\n", count) if data else []
    return Excerpt(lines[:count], cut or len(lines) > count)


def count_lines(source: Source) -> tuple[int, bool]:
    """How many lines it has, and whether that is an estimate."""
    if not source.size:
        return 0, False
    sample = min(source.size, EXACT_BYTES)
    breaks = sum(source.charset.line_ends(block).count(b"\n") for block in source.blocks(0, sample))
    newline = source.charset.newline
    unfinished = source.read(max(0, source.size - len(newline)), len(newline)) != newline
    return breaks * source.size // sample + unfinished, sample < source.size


def _offset_of(source: Source, line: int) -> int:
    offset, breaks = 0, line - 1
    for block in map(source.charset.line_ends, source.blocks(0, source.size)) if breaks else ():
        if (found := block.count(b"\n")) >= breaks:
            return offset + len(block) - len(block.split(b"\n", breaks)[-1])
        offset, breaks = offset + len(block), breaks - found
    return offset
