"""The alert rules and the dashboard use only what `/metrics` really gives."""

import json
import re
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from dagu_common.protocol.states import State
from dagu_coordinator.events.expectations import judge_due
from dagu_coordinator.store import channels, workers
from dagu_coordinator.web.metrics import Metrics
from tests.support.virtual import HOURLY, World, today

FOLDER = Path(__file__).parents[2] / "deploy/monitoring"
[GROUP] = yaml.safe_load((FOLDER / "prometheus-rules.yaml").read_text())["groups"]
PANELS = json.loads((FOLDER / "grafana-dashboard.json").read_text())["panels"]
# Each with the text that shows its labels.
QUERIES = [
    *(
        (rule["expr"], rule["annotations"]["summary"])
        for rule in GROUP["rules"]
        if rule["alert"] != "DaguDown"
    ),
    *((each["expr"], each.get("legendFormat", "")) for panel in PANELS for each in panel["targets"]),
]


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """Each metric's labels and their values, from an installation in which everything has gone wrong."""
    with closing(World(tmp_path_factory.mktemp("monitoring"), today("09:05"))) as world:
        world.policy = world.policy._replace(channels=["ops"], queues={"narrow": 1})
        world.write(channels.register, ["ops"])
        world.put("failing", HOURLY + "circuit_breaker: {threshold: 1}")
        world.put("overdue", "expect: {success_every: 1m}")
        world.start()
        world.run_until(today("10:30"), State.FAILED)
        world.write(judge_due, world.term)
        world.write(workers.save, world.worker)
        text = b"".join(Metrics(world.installation).pieces()).decode()
    found = defaultdict(lambda: defaultdict(set))
    # Without its comments, since the parser would rename counters.
    for family in text_string_to_metric_families(re.sub(r"(?m)^#.*\n", "", text)):
        for sample in family.samples:
            labels = found[sample.name]
            for name, value in sample.labels.items():
                labels[name].add(value)
    return {name: dict(labels) for name, labels in found.items()}


@pytest.mark.parametrize(("query", "shown"), QUERIES, ids=[query[:60] for query, _ in QUERIES])
def test_every_metric_label_and_value_is_exported(exported, query, shown):
    grouped = [set(each.split(", ")) for each in re.findall(r"by \((.*?)\)", query)] or [set()]
    assert set(re.findall(r"{{ ?(?:\$labels\.)?(\w+) ?}}", shown)) <= grouped[0]
    used = re.findall(r"(dagu_\w+)(?:{(.*?)})?", query)
    assert used
    for metric, selector in used:
        assert set().union(*grouped) <= exported[metric].keys()
        for label, values in re.findall(r'(\w+)=~?"(.*?)"', selector):
            assert set(values.split("|")) <= exported[metric][label]
