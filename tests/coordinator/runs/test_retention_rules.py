"""Retention follows what a DAG's file says now, and waits while that cannot be told."""

import os
import time

import pytest

from dagu_common.clock import DAY
from dagu_coordinator.operations import cleanup
from dagu_coordinator.store import retention
from tests.support.waiting import wait_for

STEPS = "\nsteps: [{run: 'true'}]\n"


@pytest.fixture
def site(site):
    """Three runs of a DAG that keeps one."""
    site.write("job", "hist_retention_runs: 1" + STEPS)
    for _ in range(3):
        site.enqueue("job")
    site.dagu("stop", "job")
    return site


def doomed(site):
    planned = cleanup.plan(site.installation)
    return planned.counts.get("job", 0), planned.left_alone.get("job", "")


def make_old(site):
    for statement in ("runs SET created_at = created_at", "attempts SET finished_at = finished_at"):
        site.installation.store.write(lambda tx, sql=statement: tx.run(f"UPDATE {sql} - ?", 40 * DAY))


def test_the_file_decides_and_not_the_last_run(site):
    assert doomed(site) == (2, "")
    site.write("job", "hist_retention_runs: 100" + STEPS)
    site.dagu("restart", "job")  # From the old definition.
    assert doomed(site) == (0, "")


@pytest.mark.parametrize("text", ["hist_retention_runs: 100" + STEPS, "hist_retention_runs: 100\nstpes: []"])
def test_a_scheduler_that_starts_removes_nothing_by_the_rule_of_before(site, text):
    site.write("job", text)
    site.scheduler()
    wait_for(lambda: not site.installation.store.read(lambda tx: retention.due(tx, 1)))
    assert len(site.runs("job")) == 3


def test_a_copy_that_is_run_under_the_same_name_has_no_say(site):
    site.write("job", "hist_retention_runs: 100" + STEPS)
    (site.root / "job.yaml").write_text("hist_retention_runs: 1" + STEPS)
    site.dagu("start", "./job.yaml")
    assert doomed(site) == (0, "")


def test_nothing_goes_while_the_file_the_base_or_the_folder_cannot_be_read(site):
    site.configure("timeout_secs: 1", "base.yaml")
    assert "timeout_secs" in doomed(site)[1]
    site.configure("timeout_sec: 1", "base.yaml")
    with open(site.dags / "job.yaml", "a"):
        site.configure("timeout_sec: 2", "base.yaml")
        assert "being rewritten" in doomed(site)[1]
    site.dags.rename(site.root / "unmounted")
    assert "cannot read the DAG folder" in site.dagu("cleanup").stderr
    site.dags.mkdir()
    assert (len(site.runs("job")), doomed(site)) == (3, (2, ""))


def test_a_base_that_has_lost_its_retention_shortens_nothing_for_an_hour(site):
    site.configure("queue: q\nhist_retention_days: 365", "base.yaml")
    site.write("job", STEPS)
    site.dagu("start", "job")
    make_old(site)
    site.configure("queue: r\n", "base.yaml")
    site.dagu("start", "job")
    assert "less than an hour" in doomed(site)[1]
    for path in (site.home / "base.yaml", site.dags / "job.yaml"):
        os.utime(path, (time.time() - 3601,) * 2)
    assert doomed(site) == (4, "")


@pytest.mark.parametrize("fate", ["a link to a lost mount", "in a subfolder", "renamed and broken"])
def test_a_file_that_is_out_of_reach_is_not_taken_for_gone(site, fate):
    (site.dags / "job.yaml").unlink()
    if fate == "a link to a lost mount":
        (site.dags / "job.yaml").symlink_to(site.root / "mount/job.yaml")
    elif fate == "in a subfolder":
        (site.dags / "team").mkdir()
        (site.dags / "team/job.yaml").write_text("hist_retention_runs: 100" + STEPS)
    else:
        site.write("renamed", "name: job\nhist_retention_runs: 100\nsteps: [")
    count, reason = doomed(site)
    assert (count, ".yaml" in reason) == (0, True)
