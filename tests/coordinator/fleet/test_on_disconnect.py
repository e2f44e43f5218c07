"""`on_disconnect: stop`: the steps are dead before a retry can start anywhere."""

import signal

import pytest

from tests.support.faults import freeze, thaw
from tests.support.waiting import is_alive, wait_for

THRESHOLD = "--coordinator.stale-threshold=3s"


@pytest.fixture
def ledger(site):
    """The first attempt stays alive, with a daemon. A later one says whether it finds either."""
    path = site.root / "ledger"
    site.write(
        "job",
        f"""
        on_disconnect: stop
        retry_policy: {{limit: 1, interval_sec: 0.01}}
        steps:
          - id: work
            run: |
              if [ ! -e {path} ]; then setsid sleep 100 & echo $$ $! > {path}; exec sleep 100; fi
              for pid in $(cat {path}); do grep -qs ') [^Z]' /proc/$pid/stat && echo beside $pid; done
              echo done
        """,
    )
    return path


def first_attempt(site, ledger):
    site.enqueue("job", "r")
    return wait_for(lambda: ledger.exists() and ledger.read_text().split())


def assert_retried_alone(site):
    assert [each.state for each in site.finished("job", "r").attempts] == ["failed", "succeeded"]
    assert site.log("job", "work", "r") == b"done\n"


@pytest.mark.parametrize("fault", ["cut", "black hole", "frozen"])
@pytest.mark.long
def test_a_retry_never_runs_beside_the_steps_of_a_worker_that_lost_touch(site, proxy, ledger, fault):
    site.coordinator(THRESHOLD)
    worker = site.worker(ports=[proxy.port])
    first_attempt(site, ledger)
    site.worker()
    {"cut": proxy.cut, "black hole": proxy.black_hole, "frozen": lambda: freeze(worker)}[fault]()
    assert_retried_alone(site)
    proxy.mend()
    thaw(worker)
    wait_for(lambda: "lost touch" in site.run("job", "r", 1).attempt.note)


@pytest.mark.long
def test_a_successor_with_the_same_id_waits_out_the_lease(site, proxy, ledger):
    site.coordinator("--coordinator.stale-threshold=6s")
    site.worker("--worker.id=one", ports=[proxy.port])
    first_attempt(site, ledger)
    proxy.cut()
    site.worker("--worker.id=one")
    assert_retried_alone(site)


def test_an_outage_of_the_coordinator_fails_the_run_and_its_handler_runs_afterwards(site):
    pid, alert = site.root / "pid", site.root / "alert"
    site.write(
        "job",
        f"""
        on_disconnect: stop
        handler_on: {{failure: {{run: "echo failed >> {alert}"}}}}
        steps: [{{run: "echo $$ > {pid}; exec sleep 100"}}]
        """,
    )
    coordinator = site.coordinator(THRESHOLD)
    site.worker()
    site.enqueue("job", "r")
    step = int(wait_for(lambda: pid.exists() and pid.read_text()))
    coordinator.signal(signal.SIGKILL)
    wait_for(lambda: not is_alive(step))
    site.coordinator(THRESHOLD)
    assert "on_disconnect is stop" in site.finished("job", "r").attempt.error
    assert alert.read_text() == "failed\n"


@pytest.mark.long
def test_a_run_that_keeps_in_touch_outlasts_many_leases(site):
    site.write("job", "on_disconnect: stop\nsteps: [{run: sleep 7}]")
    site.coordinator(THRESHOLD)
    site.worker()
    assert site.finished("job", site.enqueue("job")).attempt.state == "succeeded"
