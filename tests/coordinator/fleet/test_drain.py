"""How workers and services stop."""

import os
import signal
import threading
import time

import grpc
import pytest

from dagu_common.proto import worker_pb2 as pb
from dagu_common.proto.worker_pb2_grpc import CoordinatorStub
from tests.support.faults import health, processes_under
from tests.support.gated import FIRST_HALF, Gated
from tests.support.site import steps_of
from tests.support.waiting import free_port, is_alive, wait_for

HANDLERS = "handler_on: {failure: {run: echo alert}}"


@pytest.mark.long
def test_sigterm_takes_no_new_task_keeps_heartbeats_and_lets_the_run_finish(site):
    dag, port = Gated(site, "max_active_runs: 2"), free_port()
    site.coordinator("--coordinator.stale-threshold=3s")
    worker = site.worker("--worker.id=w", f"--worker.health-port={port}")
    dag.start()

    worker.signal(signal.SIGTERM)
    wait_for(lambda: site.workers()["w"].status == "draining")
    site.enqueue("gated", "next")
    since = site.workers()["w"].seen_at
    wait_for(lambda: site.workers()["w"].seen_at > since + 3000, what="heartbeats past the threshold")
    assert health(port) == (200, {"status": "healthy", "connected": True, "draining": True, "activeRuns": 1})
    dag.open()

    assert worker.wait() == 0
    dag.assert_ran_once_and_whole()
    assert (site.run("gated", "next").attempt.state, dag.executions("next")) == ("queued", [])
    assert site.workers() == {}


def test_a_coordinator_stops_without_a_traceback_however_many_streams_are_open(site):
    coordinator, ended = site.coordinator(), threading.Event()

    def one_batch():
        yield pb.StatusBatch()
        ended.wait()

    with grpc.insecure_channel(f"127.0.0.1:{site.grpc_port}", [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            streams = [CoordinatorStub(channel).ReportStatus(one_batch()) for _ in range(40)]
            assert [next(stream) for stream in streams] == [pb.StatusAcks()] * 40
            assert coordinator.stop() == 0
        finally:
            ended.set()
    assert "Traceback" not in coordinator.log


def test_a_run_that_outlasts_the_drain_is_stopped_and_its_failure_handler_runs(site):
    dag = Gated(site, HANDLERS)
    site.coordinator()
    worker = site.worker("--worker.id=w", "--worker.drain-timeout=1s")
    pid = dag.start()

    assert worker.stop() == 0

    found = dag.finished()
    assert (found.attempt.state, found.attempt.error) == (
        "failed",
        "worker w shut down before the run finished",
    )
    assert steps_of(found) == {"work": "failed", "onFailure": "succeeded"}
    assert not is_alive(pid)


def test_a_second_signal_kills_even_a_step_that_ignores_signals(site):
    stubborn = (
        "steps: [{id: nap, run: 'trap \"\" TERM; echo $$; exec sleep 300'}]\nmax_clean_up_time_sec: 300"
    )
    site.write("stubborn", stubborn)
    site.coordinator()
    worker = site.worker("--worker.id=w", "--worker.drain-timeout=1h")
    site.enqueue("stubborn")
    pid = int(wait_for(lambda: site.log("stubborn", "nap")))

    worker.signal(signal.SIGTERM)
    worker.wait_for_log("Draining").signal(signal.SIGINT)

    assert worker.wait() == 0
    assert site.finished("stubborn").attempt.error == "worker w was stopped"
    assert not is_alive(pid)
    assert list(worker.tmp.iterdir()) == []


@pytest.mark.long
def test_a_draining_worker_waits_for_a_coordinator_to_take_its_last_result(site, proxy):
    dag = Gated(site)
    site.coordinator()
    worker = site.worker(ports=[proxy.port])
    dag.start()
    proxy.cut()
    worker.signal(signal.SIGTERM)
    worker.wait_for_log("Draining")
    dag.run_to_end()
    time.sleep(1)

    proxy.mend()

    assert worker.wait() == 0
    dag.assert_ran_once_and_whole()


def test_a_coordinator_drains_its_local_runs_and_serves_workers_meanwhile(site):
    local, remote = Gated(site, "worker_selector: local", "local"), Gated(site)
    coordinator = site.coordinator()
    site.worker()
    local.start()
    remote.start()

    coordinator.signal(signal.SIGTERM)
    coordinator.wait_for_log("Draining")
    remote.open()
    remote.assert_ran_once_and_whole()
    local.open()

    assert coordinator.wait() == 0
    local.assert_ran_once_and_whole()


@pytest.mark.long
def test_the_spool_of_a_worker_that_died_with_its_guard_is_swept_by_the_next(site):
    dag = Gated(site)
    site.coordinator()
    crashed = site.worker()
    dag.start()
    [spool] = crashed.tmp.iterdir()
    bystander = site.worker(env={"TMPDIR": str(crashed.tmp)})
    assert FIRST_HALF in [path.read_bytes() for path in spool.glob("*.log")]
    [kept] = set(crashed.tmp.iterdir()) - {spool}
    [guard] = [
        pid for pid, command in processes_under(crashed.tmp).items() if f"dagu-guard\0{spool}\0" in command
    ]

    os.kill(guard, signal.SIGKILL)
    crashed.kill()
    dag.open()
    assert spool.exists()
    site.worker(env={"TMPDIR": str(crashed.tmp)})

    assert (spool.exists(), kept.exists()) == (False, True)
    assert bystander.stop() == 0
