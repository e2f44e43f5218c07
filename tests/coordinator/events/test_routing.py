"""The settings of channels and routes, and which events they let through."""

import re

import pytest

from dagu_common.config import load_config
from dagu_common.errors import DaguError
from dagu_coordinator.events.routing import is_for
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.records import label_column

CHANNELS = "channels: {ops: {url: x}, hook: {webhook: x}}"
FAILED = Event("run.failed", "", "etl-orders", labels=label_column(["team=Data", "nightly"]))
SUCCEEDED, LOST = FAILED._replace(type="run.succeeded"), Event("worker.lost", "", worker_id="w")


def configured(folder, text):
    (folder / "config.yaml").write_text(f"notifications: {{{text}}}")
    return load_config({}, {}, home=str(folder))


@pytest.mark.parametrize(
    ("route", "expected"),
    [
        ("to: ops", [FAILED, LOST]),
        ("to: hook", []),
        ("to: [hook, ops], events: '*'", [FAILED, SUCCEEDED, LOST]),
        ("to: ops, events: ['run.*']", [FAILED, SUCCEEDED]),
        ("to: ops, dags: ['etl-*', other]", [FAILED]),
        ("to: ops, dags: '*'", [FAILED]),
        ("to: ops, dags: etl", []),
        ("to: ops, labels: team=data", [FAILED]),
        ("to: ops, labels: [team, nightly]", [FAILED]),
        ("to: ops, labels: [team=data, hourly]", []),
        ("to: ops, labels: team=dat", []),
    ],
)
def test_a_route_takes_the_events_that_match_all_of_its_keys(tmp_path, route, expected):
    routes = configured(tmp_path, f"{CHANNELS}, routes: [{{{route}}}]").routes
    assert [each for each in (FAILED, SUCCEEDED, LOST) if is_for("ops", each, routes)] == expected


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("channels: [ops]", "expected something like {ops: {url: ...}}"),
        ("channels: {'a b': x}", 'the name "a b" must be'),
        ("channels: {ops: {url: x, webhook: y}}", 'give "url" for a service'),
        ("channels: {ops: {url: x, secret: y}}", '"secret" is for a "webhook"'),
        (f"channels: {{{', '.join(f'c{n}: x' for n in range(101))}}}", "the limit of 100 channels"),
        (f"{CHANNELS}, routes: [{{to: opps}}]", 'there is no channel "opps"; did you mean "ops"?'),
        (f"{CHANNELS}, routes: [{{dags: x}}]", '"to" is required'),
        (f"{CHANNELS}, routes: [{{to: ops, dag: x}}]", 'did you mean "dags"?'),
        (f"{CHANNELS}, routes: [{{to: ops, events: run.faild}}]", 'did you mean "run.failed"?'),
        (f"{CHANNELS}, routes: [{{to: ops, events: []}}]", '"events" is empty'),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_in_the_settings_is_named(tmp_path, text, error):
    with pytest.raises(DaguError, match=re.escape(error)):
        configured(tmp_path, text)
