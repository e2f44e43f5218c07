"""Whatever a file holds, the loader gives a DAG or located errors."""

import copy
import random
import re

import pytest
import yaml

from dagu_common.errors import InvalidError
from dagu_common.workflow.notices import notices_of
from tests.support.loading import documents, refusal

SAMPLE = """
name: sample
labels: [a, {b: c}]
type: chain
schedule:
  start: [0 1 * * *, {every: 1h, only_between: "08:00-09:00", not_on: [sun], timezone: UTC, payload: {a: 1}}]
  stop: 0 2 * * *
circuit_breaker: {threshold: 1}
worker_selector: {a: b}
retry_policy: {limit: 1, backoff: true}
consts: [{a: 1}]
params: [A=1, {name: n, type: integer, default: 1, minimum: 0, pattern: "1"}]
env: [A=1, {B: $A}]
secrets: [{name: S, provider: env, key: K}]
shell: sh -e
smtp: {port: 25}
defaults: {env: {D: 1}, preconditions: [{condition: a, expected: "re:a"}]}
handler_on: {exit: {command: x, args: [a]}}
steps:
  - {id: a, run: [x], outputs: [{name: o}], stdout: {outputs: {fields: {f: {select: .a, decode: json}}}}}
  - [{executor: {type: http, config: {}}, command: GET /, script: "{}"}, {exec: {command: x}}]
  - {call: c, params: a, parallel: {items: [{a: 1}]}, depends: [a], continue_on: failed}
  - {command: x, script: y, output: {a: {from: file, path: p}}, repeat_policy: {repeat: true}}
  - foreach: {items: [1], as: i, collect: {c: d}, steps: [{action: log.write, with: {message: m}}]}
"""
ODD = [
    *(None, "", " ", "x", "-1", "$", "`", "'", "re:[", "\0", "\n", "a=b", "*", "é", "../..", "9" * 5000),
    *(
        "${steps.a.outputs.o}",
        "${consts.a}",
        "${run.id}",
        "http",
        "foreach",
        "direct",
        "9999-12-31T23:59:59Z",
    ),
    *(True, 0, -1, 1.5, 1e308, float("inf"), float("nan"), 10**30, [], {}, [None], [[]], [{}], {"": None}),
]
KEYS = [
    *sorted(set(re.findall(r"(\w+): ", SAMPLE))),
    "at",
    "after",
    "cron",
    "schema",
    "values",
    "eval",
    "ref",
]
TREE = yaml.safe_load(SAMPLE)
DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def slots(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from slots(node[key])


def with_odd_nodes(rng):
    tree = copy.deepcopy(TREE)
    if rng.random() < 0.5:
        tree["steps"] = tree["steps"][1:4]  # These make a classic file.
    for _ in range(rng.randint(1, 3)):
        (parent, key), (other, other_key) = rng.choices(list(slots(tree)), k=2)
        key = rng.choice(KEYS) if isinstance(parent, dict) and rng.random() < 0.3 else key
        parent[key] = copy.deepcopy(rng.choice(ODD) if rng.random() < 0.7 else other[other_key])
    return yaml.dump(tree, Dumper=DUMPER, sort_keys=False)


def with_odd_text(rng):
    at = rng.randrange(len(SAMPLE))
    splice = rng.choice([*"[]{}:,-&*!|>'\"#%?\t\n\x85\ufeff\ud800", "\n---\n", "<<: ", "&a ", "*a ", ""])
    return SAMPLE[:at] + splice.encode(errors="replace").decode() + SAMPLE[at + rng.randrange(4) :]


def test_the_sample_itself_is_valid():
    assert len(documents(SAMPLE)[""].steps) == 6


@pytest.mark.parametrize("damage", [with_odd_nodes, with_odd_text])
@pytest.mark.parametrize("seeds", [range(250), pytest.param(range(250, 5000), marks=pytest.mark.long)])
def test_a_damaged_file_loads_or_is_refused_with_positions(damage, seeds):
    for seed in seeds:
        rng = random.Random(seed)
        text, base = damage(rng), damage(rng) if seed % 10 == 0 else ""
        try:
            for dag in documents(text, base).values():
                assert all(notice.field in str(notice) for notice in notices_of(dag))
        except InvalidError as error:
            for line in str(error).split("\n"):
                assert re.match(r"(job|base)\.yaml:\d+:\d+: \S|stopped after", line), (seed, line)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('steps: [x]\nlabels: [a, "b\\0"]', '2:13: "\\0" here is a NUL'),
        (f"steps: [x]\nqueue: {'q' * 256}", "at most 255 characters"),
        ("steps: [{name: .., run: x}]", '1:16: a step name must be at most 255 bytes, and not "." or ".."'),
        ("steps: [{run: x, output: a=b}]", 'cannot hold "="'),
        ("steps: [x]\nparams: [{name: a, min_length: 3, max_length: 2}]", '"min_length" above'),
    ],
    ids=range(5),
)
def test_a_value_that_no_run_could_use_is_refused_at_once(text, message):
    assert message in refusal(text)


def test_each_schema_is_listed_once_with_its_position():
    steps = "- {run: x, output_schema: &s {a: 1}}\n- {run: x, output_schema: *s}"
    text = f"params: {{schema: p.json}}\nsteps:\n{steps}"
    found = {str(mark): schema for mark, (_, schema) in documents(text).schemas.items()}
    assert found == {"job.yaml:1:9": "p.json", "job.yaml:3:27": {"a": 1}}
