"""The `otel` key, and the trace context that a run may be given."""

import pytest

from dagu_common.protocol.trace_context import trace_variables
from dagu_common.workflow.notices import notices_of
from dagu_common.workflow.otel import parse_endpoint
from tests.support.loading import load, refusal, with_root

BASE = "otel: {enabled: true, endpoint: 'a:1', headers: {k: v}, timeout: 5s, resource: {myTeam: x, b: y}}"
IDS = f"{'a' * 32}-{'b' * 16}"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("localhost:4317", ("", "localhost:4317", "")),
        ("[::1]:4317", ("", "[::1]:4317", "")),
        ("collector:4318/v1/traces", ("", "collector:4318", "/v1/traces")),
        ("https://example.com/otlp/v1/traces", ("https", "example.com", "/otlp/v1/traces")),
    ],
)
def test_the_endpoint_decides_the_protocol(text, expected):
    assert parse_endpoint(text) == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("enabled: true", '"endpoint" is required'),
        *((f"endpoint: '{each}'", "expected host:port") for each in ("a", "a:0", "a:70000", "http://a:4318")),
        ("endpoint: 'https://me:pw@a/v1/traces'", "has no user name"),
        ("endpont: 'a:1'", 'did you mean "endpoint"'),
        ("timeout: soon", "is not a duration"),
        ("headers: {'a b': c}", "must hold only letters"),
        ("resource: {a: [b]}", "expected text"),
        (f"resource: {{a: {'x' * 4097}}}", "at most 4096"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_refused(keys, message):
    assert message in refusal(with_root(f"otel: {{{keys}}}"))


def test_a_dag_changes_single_keys_and_resource_attributes_of_base_yaml():
    otel = load(with_root("otel: {headers: {}, resource: {b: 1.10}}"), BASE).otel
    assert (otel.enabled, otel.endpoint, otel.timeout, otel.headers) == (True, "a:1", 5000, {})
    assert otel.resource == {"myTeam": "x", "b": "1.10"}


@pytest.mark.parametrize(
    ("keys", "needs"), [("", ("tracing", "extra:otel")), ("otel: {enabled: false}", ()), ("otel: false", ())]
)
def test_only_a_traced_dag_asks_anything_of_its_worker(keys, needs):
    assert load(with_root(keys), BASE).needs_ == needs


def test_validation_points_out_an_endpoint_that_is_not_enabled():
    assert [each.field for each in notices_of(load(with_root("otel: {endpoint: 'a:1'}")))] == [
        "otel.endpoint"
    ]


@pytest.mark.parametrize(
    "text", ["", f"ff-{IDS}-01", f"00-{IDS}-01-more", f"00-{IDS.upper()}-01", f"00-{'0' * 32}-{'b' * 16}-01"]
)
def test_a_malformed_trace_context_is_ignored(text):
    assert trace_variables({"TRACEPARENT": text, "TRACESTATE": "a=b"}) == {}


def test_a_later_version_is_understood_and_an_oversized_state_is_left_out():
    given = {"TRACEPARENT": f"01-{IDS}-03-more", "TRACESTATE": "a" * 513}
    assert trace_variables(given) == {"TRACEPARENT": f"00-{IDS}-01"}
