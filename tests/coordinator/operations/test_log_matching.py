"""Matching lines in a log that is read in pieces."""

import re
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dagu_common.config.charsets import UTF_8, Charset
from dagu_common.errors import InvalidError
from dagu_coordinator.operations.log_matching import MAX_TEXT, PIECE, Line, Pattern


def found(pattern, *blocks, charset=UTF_8, **options):
    return list(filter(None, Pattern(pattern, **options).lines(blocks, charset)))


@given(
    st.sampled_from(
        ["a", "^a", "b$", "^$", "x*", r"a\sb", "a[^x]b", r"\Aa", r"\A$", "(?-m:^b)", "é.", "ab|ba"]
    ),
    st.text("ab é\n", max_size=30),
    st.integers(1, 9),
)
def test_lines_match_as_each_would_alone_wherever_the_blocks_end(pattern, text, size):
    data, lines = text.encode(), text.removesuffix("\n").split("\n") if text else []
    matches = ((number, line, re.search(pattern, line)) for number, line in enumerate(lines, 1))
    expected = [Line(number, line, *match.span()) for number, line, match in matches if match]
    assert found(pattern, *(data[at : at + size] for at in range(0, len(data), size))) == expected


def test_text_is_matched_as_a_person_sees_it():
    assert found("^error: a.b$", b"\x1b[1;31mERROR\x1b[0m: a\xffb\r\n", ignore_case=True) == [
        Line(1, "ERROR: a\ufffdb", 0, 10)
    ]
    assert found("a.(", b"ab(\na.(", fixed=True) == [Line(2, "a.(", 0, 3)]
    wide = Charset("utf-16-le", b"\n\0")
    assert found("^失敗", "\ufeff失敗\nਊ\n失敗".encode("utf-16-le"), charset=wide)[1] == Line(3, "失敗", 0, 2)


@pytest.mark.parametrize("offset", [0, PIECE - 3, 2 * PIECE - 3, 3 * PIECE - 10, 5 * PIECE])
def test_a_match_anywhere_in_a_long_line_is_shown_once_with_what_is_around_it(offset):
    line = b"x" * offset + b"needle" + b"x" * (5 * PIECE - offset)
    long, short = found("needle", line + b"\nneedle")
    assert (long.number, long.text[long.start : long.end], short.number) == (1, "needle", 2)
    assert len(long.text) <= MAX_TEXT + 6


def test_the_cuts_in_an_endless_line_are_not_its_ends_and_it_takes_little_memory():
    pattern, block = Pattern("^x|x$"), b"x" * PIECE
    tracemalloc.start()
    matches = list(filter(None, pattern.lines([b"<", *[block] * 200, b">"], UTF_8)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert matches == [] and peak < 16 * PIECE


def test_a_pattern_that_would_backtrack_for_ever_is_answered():
    assert found("(a+)+$", b"a" * 5000 + b"!") == []


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("", "1 to 1,000 characters"),
        ("a" * 1001, "1 to 1,000 characters"),
        ("a\nb", "one line"),
        ("(a", r'"\(a" is not a valid regular expression: missing \): \(a'),
        (r"(a)\1", "invalid escape"),
        (r"\pL" * 11, "at most 10 Unicode classes"),
        (".{1000}", "too complex"),
        (r"\pL{900}", "too large"),
    ],
)
def test_a_pattern_that_cannot_be_used_is_refused_with_the_cause(pattern, cause):
    with pytest.raises(InvalidError, match=cause):
        Pattern(pattern)
