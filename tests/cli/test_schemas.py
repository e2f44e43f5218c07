"""The JSON Schemas for editors agree with the loader."""

import json
import re
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

from dagu_cli.schemas import config_schema, dag_schema
from tests.support.loading import load, refusal, with_root, with_step

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def dag_checker():
    return Draft202012Validator(dag_schema())


@pytest.mark.parametrize("kind", ["dag", "config"])
def test_the_command_prints_a_valid_schema(site, kind):
    Draft202012Validator.check_schema(json.loads(site.dagu("schema", kind).stdout))


def test_the_examples_and_the_reference_satisfy_the_schema(dag_checker):
    texts = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/workflows.md").read_text(), re.DOTALL)
    texts = [text for text in texts if not text.startswith("# base.yaml")]
    texts += [path.read_text() for path in ROOT.glob("examples/*.yaml")]
    assert texts
    for text in texts:
        for document in yaml.safe_load_all(text):
            dag_checker.validate(document)


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        (with_root("timeout_sec: 1"), "timeout_sec", "timeout_secs"),
        (with_root("catchupWindow: 1h"), "catchupWindow", "catchup"),
        (with_root("schedule: [{expression: 0 * * * *, jitter: 1s}]"), "jitter", "jiter"),
        (with_root("params: [{name: a, default: 1}]"), "default", "defualt"),
        (with_root("retry_policy: {limit: '2', backoff: true}"), "backoff", "back_off"),
        (with_root("handler_on: {failure: ./alert}"), "failure", "fail"),
        (with_root("overlap_policy: latest"), "latest", "newest"),
        (with_step("run: x, continue_on: {failed: true}"), "failed", "fails"),
        (with_step("run: x, with: {shell: bash}"), "shell", "shel"),
        (with_step("action: log.write, with: {message: x}"), "message", "text"),
        (with_step("action: log.write, with: {message: x}"), "write", "print"),
        (with_step("foreach: {items: [1], steps: [{run: x, depends: []}]}"), "depends", "needs"),
    ],
)
def test_the_schema_and_the_loader_both_refuse_a_misspelling(dag_checker, text, right, wrong):
    assert load(text)
    dag_checker.validate(yaml.safe_load(text))
    assert wrong in refusal(text.replace(right, wrong))
    assert not dag_checker.is_valid(yaml.safe_load(text.replace(right, wrong)))


@pytest.mark.parametrize(
    ("text", "valid"),
    [
        ("worker: {max_active_runs: 2, postgresPool: {maxOpenConns: 3}, labels: {gpu: true}}", True),
        ("queues: {enabled: true, config: [{name: a, max_concurrency: 2}]}", True),
        ("permissions: {writeDAGs: false}", True),
        ("wroker: {}", False),
        ("worker: {max_runs: 2}", False),
        ("port: many", False),
    ],
)
def test_the_config_schema(text, valid):
    assert Draft202012Validator(config_schema()).is_valid(yaml.safe_load(text)) is valid
