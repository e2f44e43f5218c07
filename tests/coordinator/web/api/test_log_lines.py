from unittest.mock import patch

from hypothesis import given
from hypothesis import strategies as st

from dagu_coordinator.operations import log_lines
from dagu_coordinator.operations.log_lines import Source, count_lines, lines_from, tail


@given(st.text("a\n", max_size=30).map(str.encode), st.integers(1, 12), st.integers(1, 12))
def test_ranges_agree_with_slicing_the_lines(data, first, count):
    lines, source = data.splitlines(), Source.of(data)
    with patch.object(log_lines, "BLOCK_BYTES", 4):
        assert tail(source, count) == (lines[-count:], len(lines) > count)
        rest = lines[first - 1 :]
        assert lines_from(source, first, count) == (rest[:count], len(rest) > count)
        assert count_lines(source) == (len(lines), False)


def test_a_huge_log_costs_no_more_than_a_large_one():
    line, counts = b"x" * 1023 + b"\n", []

    def read(offset, count):
        counts.append(count)
        return (line * (count // 1024 + 2))[offset % 1024 :][:count]

    source = Source(1 << 40, read)
    assert tail(source, 2) == lines_from(source, 5, 2) == ([line[:-1]] * 2, True)
    assert count_lines(source) == (1 << 30, True)
    assert sum(counts) < 32 << 20


def test_an_excerpt_that_reaches_the_size_limit_keeps_whole_lines_if_it_can():
    source = Source.of(b"one\ntwo\nmuch too long\nsix\nten\n")
    with patch.object(log_lines, "MAX_BYTES", 10):
        assert lines_from(source, 1, 100) == ([b"one", b"two"], True)
        assert lines_from(source, 3, 100) == ([b"much too l"], True)
        assert tail(source, 100) == ([b"six", b"ten"], True)
