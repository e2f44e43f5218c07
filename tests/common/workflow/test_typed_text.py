"""Times, cron expressions, settings and parameters as people type them."""

import re
from datetime import UTC

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dagu_common.clock import HOUR, LONGEST, format_duration, parse_duration, parse_instant, rfc3339
from dagu_common.config import load_config
from dagu_common.errors import InvalidError
from dagu_common.text import decode
from dagu_common.workflow.cron import parse_cron
from dagu_common.workflow.json_schema import bind_params
from dagu_common.workflow.param_text import argument_pairs, format_params, parse_params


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


@given(st.integers(0, 16_000_000_000))
def test_a_formatted_instant_reads_back(seconds):
    assert parse_instant(rfc3339(seconds * 1000)) == seconds * 1000


@given(st.integers(0, 25), st.integers(0, 6), st.text("019-+:.TZW ", max_size=5))
def test_a_damaged_time_is_an_instant_or_is_quoted_in_the_refusal(at, length, splice):
    whole = "2026-03-12T14:00:00+02:00"
    text = whole[:at] + splice + whole[at + length :]
    try:
        assert parse_instant(rfc3339(instant := parse_instant(text, UTC))) == instant // 1000 * 1000
    except ValueError as error:
        assert f'"{text}"' in str(error)


CRON_PARTS = ["*", "?", "L", "1", "7", "31", "feb", "sun", "-", "/", ",", "0", "²", "@daily", "TZ=UTC "]
CRON_PARTS += ["H", "H(1-31)", "W", "#", "5"]


@given(
    st.lists(
        st.just("*") | st.lists(st.sampled_from(CRON_PARTS), max_size=3).map("".join), min_size=5, max_size=5
    )
)
def test_any_text_is_a_cron_expression_that_fires_or_is_quoted_in_the_refusal(fields):
    try:
        assert next(parse_cron(" ".join(fields)).after(0, UTC)) > 0
    except ValueError as error:
        assert f'"{" ".join(fields)}"' in str(error)


CONFIG = (
    "tz: UTC\npaths: {dags_dir: ~/x}\nqueues:\n  config: [{name: a}]\nworker: {labels: a=b, maxLogSize: 1GiB}"
)


@given(st.integers(0, len(CONFIG)), st.integers(0, 4), st.text("[]{}:,-&*!'\"~/.\n\0 a1", max_size=3))
def test_a_damaged_config_file_loads_or_is_refused_with_a_position(tmp_path, at, length, splice):
    (tmp_path / "config.yaml").write_text(CONFIG[:at] + splice + CONFIG[at + length :])
    try:
        messages = load_config({}, {}, home=str(tmp_path)).warnings
    except InvalidError as error:
        messages = [str(error)]
    assert all(re.search(r"config\.yaml:\d+:\d+: ", message) for message in messages)


def test_a_number_in_json_parameters_stays_as_it_was_typed():
    assert parse_params('{"version": 1.10, "n": 1e3}') == {"version": "1.10", "n": "1e3"}


@pytest.mark.parametrize("value", ["NaN", "[1e999]", "[" * 500 + "]" * 500], ids=range(3))
def test_json_parameters_that_could_not_be_written_out_again_are_refused(value):
    with pytest.raises(InvalidError, match="not valid JSON"):
        parse_params(f'{{"a": {value}}}')


@pytest.mark.parametrize("value", ["NaN", "1e999", "9" * 400], ids=range(3))
def test_a_number_that_a_schema_cannot_check_is_refused(value):
    with pytest.raises(InvalidError, match="invalid parameters"):
        bind_params({"properties": {"a": {"type": "number", "multipleOf": 0.5}}}, {"a": value})


def test_the_items_of_a_long_array_are_checked_for_repeats():
    schema = {"properties": {"a": {"type": "array", "uniqueItems": True}}}
    items = ",".join(f'{{"n":{n}}}' for n in range(50_000))
    assert bind_params(schema, {"a": f'[{items},{{"n":true}}]'})
    with pytest.raises(InvalidError, match="two items are the same"):
        bind_params(schema, {"a": f'[{items},{{"n":1.0}}]'})


def test_a_label_without_a_value_is_empty_as_in_its_text_form(tmp_path):
    (tmp_path / "config.yaml").write_text("worker:\n  labels:\n    region:\n")
    assert load_config({}, {}, home=str(tmp_path)).worker_labels == {"region": ""}


AWKWARD = st.text("aZ1 =\"'`\\$[]{}:,\n\té", max_size=12)


@given(st.lists(AWKWARD, max_size=2), st.dictionaries(st.sampled_from(["a", "B_2", "c.d"]), AWKWARD))
def test_formatted_parameters_read_back(positional, named):
    values = {str(number): value for number, value in enumerate(positional, 1)} | named
    assert parse_params(format_params(values)) == values


@given(AWKWARD)
def test_a_named_argument_is_one_parameter_whatever_it_holds(value):
    assert argument_pairs([f"K={value}"]) == [("K", value)]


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
