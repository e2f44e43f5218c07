"""`worker.processes`: several processes under one identity, one slot count and one cap on connections."""

import os
import signal
from pathlib import Path

import pytest

from tests.support.faults import health, processes_under
from tests.support.gated import Gated
from tests.support.waiting import free_port, is_alive, wait_for


def start(site, *arguments, env=None):
    site.coordinator("--coordinator.stale-threshold=3s")
    worker = site.worker("--worker.id=big", "--worker.processes=2", *arguments, env=env)
    return worker.wait_for_log("Connected to coordinator", times=2)


def parent_of(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[1])


def test_they_share_one_identity_and_its_slots_and_drain_together(site):
    port, gated = free_port(), Gated(site, "max_active_runs: -1")
    worker = start(site, "--worker.max-active-runs=3", f"--worker.health-port={port}")
    steps = [gated.start(run_id) for run_id in "abc"]
    site.enqueue("gated", "d")
    assert len({parent_of(pid) for pid in steps}) == 2
    assert [(each.id, each.slots, each.running) for each in site.workers().values()] == [("big", 3, 3)]
    wait_for(
        lambda: (
            health(port)
            == (200, {"status": "healthy", "connected": True, "draining": False, "activeRuns": 3})
        )
    )

    worker.signal(signal.SIGTERM)
    worker.wait_for_log("Draining", times=2)
    for run_id in "abc":
        gated.open(run_id)
        gated.assert_ran_once_and_whole(run_id)
    assert worker.wait() == 0
    assert site.run("gated", "d").attempt.state == "queued"


@pytest.mark.long
def test_one_that_dies_is_replaced_and_takes_only_its_own_runs_with_it(site):
    gated = Gated(site, "max_active_runs: -1")
    worker = start(site, "--worker.max-active-runs=2")
    lost, _ = gated.start("lost"), gated.start("kept")
    os.kill(parent_of(lost), signal.SIGKILL)
    assert gated.finished("lost").attempt.state == "failed"
    assert not is_alive(lost)
    worker.wait_for_log("Connected to coordinator", times=3)
    gated.start("new")
    for run_id in ("kept", "new"):
        gated.open(run_id)
        gated.assert_ran_once_and_whole(run_id)


def test_nothing_outlives_a_supervisor_that_is_killed(site):
    gated = Gated(site)
    worker = start(site)
    step = gated.start()
    worker.kill()
    wait_for(lambda: not is_alive(step) and not processes_under(worker.tmp.parent))
    assert list(worker.tmp.iterdir()) == []


def test_the_cap_on_postgres_connections_holds_over_all_of_them(site, postgres):
    query = "SELECT count(*) FROM pg_sleep(0.2), pg_stat_activity WHERE datname = current_database()"
    site.write(
        "count",
        f"""
        max_active_runs: -1
        steps:
          - id: count
            action: postgres.query
            with: {{dsn: "{postgres.new_database()}", query: "{query} AND state = 'active'"}}
        """,
    )
    start(site, env={"DAGU_WORKER_POSTGRES_POOL_MAX_OPEN_CONNS": "1"})
    for run_id in [site.enqueue("count") for _ in range(6)]:
        assert site.finished("count", run_id).attempt.state == "succeeded"
        assert site.log("count", "count", run_id).replace(b" ", b"") == b'{"count":1}\n'
