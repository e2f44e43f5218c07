"""A worker of release 0.1.0, installed from git, with this coordinator."""

import subprocess
import sys

import pytest

from tests.coordinator.fleet.topologies.parts import (
    CONNECTED,
    ROOT,
    SHORT,
    assert_a_large_log_arrives,
    assert_large_outputs_cross_both_ways,
)
from tests.support.gated import Gated
from tests.support.waiting import is_alive, wait_for

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]

RELEASE = "fde2390f4b5e"
FAMILY = """
steps: [{id: call, action: dag.run, with: {dag: child}}]
---
name: child
steps: [{run: 'true'}]
"""


@pytest.fixture(scope="module")
def old_dagu(tmp_path_factory):
    venv = tmp_path_factory.mktemp("release")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--quiet", "--python", venv / "bin/python", "install", "--no-compile"]
    subprocess.run(
        [*pip, "--constraint", ROOT / "constraints.txt", f"git+file://{ROOT}@{RELEASE}"], check=True
    )
    assert "processes" not in subprocess.check_output([venv / "bin/dagu", "worker", "--help"], text=True)
    return str(venv / "bin/dagu")


@pytest.fixture
def start_old_worker(site, old_dagu, monkeypatch):
    def start():
        with monkeypatch.context() as patch:
            patch.setattr("tests.support.site.DAGU", old_dagu)
            return site.worker()

    return start


def test_it_runs_reports_calls_children_stops_and_outlives_a_restart(site, start_old_worker):
    dag, coordinator, worker = Gated(site), site.coordinator(SHORT), start_old_worker()
    site.write("family", FAMILY)

    assert_a_large_log_arrives(site)
    assert_large_outputs_cross_both_ways(site)
    assert site.finished("family", site.enqueue("family")).attempt.state == "succeeded"

    step = dag.start("stopped")
    site.dagu("stop", "gated")
    assert dag.finished("stopped").attempt.state == "aborted"
    assert not is_alive(step)

    dag.start()
    coordinator.kill()
    site.coordinator(SHORT)
    worker.wait_for_log(CONNECTED, times=2)
    dag.open()
    dag.assert_ran_once_and_whole()
    assert worker.stop() == 0


@pytest.mark.parametrize(
    ("keys", "feature"),
    [("on_disconnect: stop", "on_disconnect"), ("dependencies: gated.yaml", "dependencies")],
)
def test_a_run_that_needs_more_waits_for_a_newer_worker(site, start_old_worker, keys, feature):
    dag = Gated(site, keys)
    site.write("plain", "steps: [{run: 'true'}]")
    site.coordinator()
    start_old_worker()
    dag.open()

    site.enqueue("gated", "r")

    assert site.finished("plain", site.enqueue("plain")).attempt.state == "succeeded"
    assert f"no worker that could take it supports {feature}" in site.dagu("status", "gated").stdout
    site.worker("--worker.id=new")
    assert dag.assert_ran_once_and_whole().attempt.worker_id == "new"


def test_a_child_that_needs_more_than_the_worker_of_its_parent_goes_to_another(site, start_old_worker):
    site.write("parent", "steps: [{action: dag.run, with: {dag: child}}]")
    site.write("child", "steps: [{action: artifact.write, with: {path: a, content: b}}]")
    site.coordinator()
    start_old_worker()
    site.enqueue("parent")
    wait_for(lambda: (child := site.run("child")) and "supports artifacts" in child.waiting)

    site.worker()

    assert (site.finished("parent").attempt.state, site.artifacts("child")) == ("succeeded", {"a": b"b"})
