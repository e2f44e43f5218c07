"""Durations and parameters as people type them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dagu_common.clock import HOUR, LONGEST, format_duration, parse_duration
from dagu_common.errors import InvalidError
from dagu_common.param_text import format_params, parse_arguments, parse_params
from dagu_common.text import decode


@pytest.mark.parametrize(("text", "duration"), [("2d12h", 60 * HOUR), ("1.5s", 1500), ("0", 0), ("5ms", 5)])
def test_a_duration_is_a_sum_of_numbers_with_units(text, duration):
    assert parse_duration(text) == duration


@pytest.mark.parametrize("text", ["", "5", "2d12", "-1h", "1 h", "h", "1e3s", "36501d"])
def test_anything_else_is_not_a_duration(text):
    with pytest.raises(ValueError, match=f'"{text}" is'):
        parse_duration(text)


@given(st.integers(0, LONGEST))
def test_a_formatted_duration_reads_back(duration):
    assert parse_duration(format_duration(duration)) == duration


@given(st.text("0123456789.wdhmsun -", max_size=24))
def test_any_text_is_a_duration_in_range_or_is_quoted_in_the_refusal(text):
    try:
        assert 0 <= parse_duration(text) <= LONGEST
    except ValueError as error:
        assert f'"{text.strip()}"' in str(error)


AWKWARD = st.text("aZ1 =\"'`\\$[]{}:,\n\té", max_size=12)


@given(st.lists(AWKWARD, max_size=2), st.dictionaries(st.sampled_from(["a", "B_2", "c.d"]), AWKWARD))
def test_formatted_parameters_read_back(positional, named):
    values = {str(number): value for number, value in enumerate(positional, 1)} | named
    assert parse_params(format_params(values)) == values


@given(AWKWARD)
def test_a_named_argument_is_one_parameter_whatever_it_holds(value):
    assert parse_arguments([f"K={value}"]) == {"K": value}


@given(AWKWARD)
def test_any_text_gives_parameters_unless_it_is_broken_json_or_an_open_quote(text):
    try:
        assert all(isinstance(value, str) for value in parse_params(text).values())
    except InvalidError as error:
        assert ("not valid JSON" if text.lstrip().startswith("{") else "never closed") in str(error)


@given(st.sampled_from([b"", b"\xff\xfe", b"\xef\xbb\xbf", b"\xff\xfe\0\0"]), st.binary(max_size=12))
def test_any_bytes_decode_or_are_refused_with_a_position(mark, data):
    try:
        assert "\r" not in decode(mark + data, "f")
    except InvalidError as error:
        assert str(error).startswith("f:")
