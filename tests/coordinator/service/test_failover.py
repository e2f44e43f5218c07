"""Real schedulers, killed, frozen and stalled."""

import http.client
import json
import os
import re
import signal
from contextlib import closing, contextmanager

import pytest

from dagu_common import clock
from dagu_common.clock import HOUR, SECOND, rfc3339
from dagu_coordinator.store import workers
from tests.support.virtual import seen_hours_ago
from tests.support.waiting import free_port, is_listening, wait_for

EACH_SECOND = "schedule: {every: 1s, catch_up: run_all, if_running: queue}\nsteps: [{command: 'true'}]"
GATED = "steps: [{name: wait, command: 'while [ ! -e %s ]; do sleep 0.1; done'}]"
NEVER_STALE = "scheduler: {lock_stale_threshold: 1h}"
ON_BOTH = pytest.mark.parametrize(
    "any_site", ["sqlite", pytest.param("postgres", marks=pytest.mark.long)], indirect=True
)


def health(port):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", "/health")
        response = connection.getresponse()
        return response.status, json.load(response)


def scheduler_with_health(site, role):
    port = free_port()
    service = site.spawn("scheduler", env={"DAGU_SCHEDULER_PORT": str(port)}).wait_for_log(
        f"Scheduler is {role}"
    )
    service.port = port
    assert is_listening(port)
    return service


def wait_for_more_runs(site, dag):
    before = len(site.runs(dag))
    wait_for(lambda: len(site.runs(dag)) >= before + 2, what=f"{dag} to fire again")


def assert_one_run_each_second(site, dag):
    times = [run.scheduled_at for run in site.runs(dag)]
    assert times == list(range(times[0], times[-1] + 1, SECOND))


@contextmanager
def write_lock(site):
    with site.installation.store.driver.writing():
        yield


def freeze(site, service):
    """Outside a write, where on SQLite it would block every other process."""
    with write_lock(site):
        service.signal(signal.SIGSTOP)
        wait_for(lambda: os.waitid(os.P_PID, service.pid, os.WSTOPPED | os.WNOHANG), what="it to stop")


@ON_BOTH
def test_a_scheduler_killed_in_the_middle_of_a_catch_up_loses_and_repeats_nothing(any_site):
    site, trace = any_site, any_site.root / "trace"
    site.configure(NEVER_STALE)
    site.write(
        "etl",
        f"""
        schedule: {{every: 1h}}
        catchup_window: 1d
        overlap_policy: all
        steps:
          - name: load
            command: echo $DAG_RUN_SCHEDULED_TIME >> {trace}; test $(wc -l < {trace}) != 3 || sleep 600
        """,
    )
    seen = seen_hours_ago(site, 6, "etl")
    slots = [rfc3339(seen + hours * HOUR) for hours in range(1, 7)]
    first = site.scheduler()
    wait_for(lambda: trace.exists() and len(trace.read_text().split()) == 3)
    assert "running (catch-up in progress: 3/6 dispatched, 0 skipped)" in site.dagu("status").stdout
    first.kill()
    second = site.scheduler().wait_for_log('msg="Catch-up completed" dispatched=6 skipped=0 duration="')
    site.finished("etl")
    assert trace.read_text().split() == slots
    assert [run.state for run in site.runs("etl")] == ["succeeded"] * 2 + ["failed"] + ["succeeded"] * 3
    assert re.findall(r'run dispatched" dag="etl" scheduled_time="(.*?)"', first.log + second.log) == slots
    assert 'msg="Failed a zombie run" dag="etl"' in second.log


@pytest.mark.long
def test_a_catch_up_logs_each_phase_and_a_run_that_times_out_is_not_replayed(site):
    text = "schedule: {every: 1h}\ncatchup_window: 6h\noverlap_policy: all\ntimeout_sec: 1\n"
    site.write("etl", text + "steps: [{command: sleep 600}]")
    seen = seen_hours_ago(site, 2, "etl")
    one, two = rfc3339(seen + HOUR), rfc3339(seen + 2 * HOUR)
    site.dagu("backfill", "etl", "--start", two, "--end", two)
    first = site.scheduler().wait_for_log("Catch-up completed")
    lines = [line.partition(" ")[2] for line in first.log.splitlines() if "Catch-up" in line]
    window = f'window_start="{rfc3339(seen)}" window_end=".+Z"'
    expected = [
        f'"Catch-up started" dags_with_catchup=1 total_candidates=2 {window}',
        '"Catch-up planned" dag="etl" overlapPolicy="all" candidates=2 window="6h"',
        f'"Catch-up run dispatched" dag="etl" scheduled_time="{one}" run_id="catchup-etl-.+"',
        f'"Catch-up run skipped" dag="etl" scheduled_time="{two}" reason="already_exists"',
        '"Catch-up completed" dispatched=1 skipped=1 duration=".+s"',
    ]
    for line, pattern in zip(lines, expected, strict=True):
        assert re.fullmatch(f"level=INFO msg={pattern}", line)
    wait_for(lambda: not any(run.active for run in site.runs("etl")))
    assert first.stop() == 0
    site.write("witness", EACH_SECOND)
    second = site.scheduler().wait_for_log('dispatched" dag="witness"')
    assert [(run.state, run.number) for run in site.runs("etl")] == [("failed", 1)] * 2
    assert 'dag="etl"' not in second.log


def test_a_standby_takes_over_after_a_kill_and_after_a_clean_stop_without_waiting_for_the_lease(site):
    site.configure(NEVER_STALE)
    site.write("pulse", EACH_SECOND)
    first = scheduler_with_health(site, "active")
    second = scheduler_with_health(site, "standing by")
    assert health(first.port) == (200, {"status": "healthy", "scheduler": "active"})
    assert health(second.port) == (200, {"status": "healthy", "scheduler": "standby"})
    roles = {each["pid"]: each["role"] for each in site.json("status")["schedulers"]}
    assert roles == {first.pid: "active", second.pid: "standby"}
    wait_for_more_runs(site, "pulse")
    first.kill()
    second.wait_for_log("Scheduler is active")
    third = scheduler_with_health(site, "standing by")
    assert second.stop() == 0
    third.wait_for_log("Scheduler is active")
    wait_for_more_runs(site, "pulse")
    assert_one_run_each_second(site, "pulse")
    assert re.findall(r"(active|standby) +\S+ pid (\d+)", site.dagu("status").stdout) == [
        ("active", str(third.pid))
    ]


@ON_BOTH
@pytest.mark.long
def test_a_frozen_scheduler_is_replaced_and_writes_nothing_when_thawed(any_site):
    site = any_site
    site.configure("scheduler: {lock_stale_threshold: 4s}")
    site.write("pulse", EACH_SECOND)
    first = site.scheduler()
    wait_for_more_runs(site, "pulse")
    freeze(site, first)
    second = site.scheduler()
    wait_for(lambda: 'run dispatched" dag="pulse"' in second.log or "Catch-up started" in second.log)
    first.signal(signal.SIGCONT)
    first.wait_for_log("Another scheduler took over")
    wait_for_more_runs(site, "pulse")
    assert_one_run_each_second(site, "pulse")
    dispatched = re.findall(r'dispatched" dag="pulse" scheduled_time="(.*?)"', first.log + second.log)
    assert len(dispatched) == len(set(dispatched))


@pytest.mark.long
def test_health_fails_while_the_scheduling_loop_is_stalled_and_recovers(site):
    site.write("pulse", EACH_SECOND)
    service = scheduler_with_health(site, "active")
    wait_for_more_runs(site, "pulse")
    with write_lock(site):
        wait_for(
            lambda: "scheduler" in health(service.port)[1].get("problems", ()), what="it to be unhealthy"
        )
        assert health(service.port)[0] == 503
    wait_for(lambda: health(service.port)[0] == 200)
    wait_for_more_runs(site, "pulse")
    assert_one_run_each_second(site, "pulse")


def test_files_that_arrive_by_write_rename_and_swapped_symlink_fire_and_a_bad_one_is_reported(site):
    def publish(version, text):
        (site.dags / version).mkdir()
        (site.dags / version / "mapped.yaml").write_text(text)
        (site.dags / "..next").symlink_to(version)
        (site.dags / "..next").rename(site.dags / "..data")

    publish("..v1", "steps: [{command: 'true'}]")
    (site.dags / "mapped.yaml").symlink_to("..data/mapped.yaml")
    site.configure("queues: {enabled: false}")
    service = site.scheduler()
    (site.dags / "written.yaml").write_text(EACH_SECOND + "\ncatchup_window: 1h")
    site.write("renamed", EACH_SECOND)
    site.write("bad", 'schedule: "0 25 * * *"\nsteps: [{command: "true"}]')
    publish("..v2", EACH_SECOND)
    wait_for(lambda: {run.dag for run in site.runs()} == {"written", "renamed", "mapped"})
    service.wait_for_log("bad.yaml:1:11: ")
    service.wait_for_log(
        'level=WARN msg="catchup_window has no effect because queues.enabled is false" dag="written"'
    )


def test_a_stalled_local_run_survives_status_reads_and_a_killed_one_is_repaired_by_the_first(site):
    site.configure("proc: {heartbeat_interval: 100ms, stale_threshold: 500ms}")
    site.write("job", GATED % (gate := site.root / "gate"))
    stalled, killed = (site.spawn("start", "job", "--run-id", name) for name in ("stalled", "killed"))
    site.running("job", "stalled")
    site.running("job", "killed")
    freeze(site, stalled)
    killed.kill()
    status = site.json("status", "job", "--run-id", "killed")
    assert (status["status"], status["error"]) == ("failed", "the local process that was running it died")

    def silence():
        assert site.run("job", "stalled").attempt.state == "running"
        return clock.now() - max(
            site.installation.store.read(lambda tx: workers.local_heartbeats(tx)).values()
        )

    wait_for(lambda: silence() > 1500)
    stalled.signal(signal.SIGCONT)
    gate.touch()
    assert stalled.wait() == 0
    assert site.run("job", "stalled").attempt.state == "succeeded"


@pytest.mark.long
def test_without_its_lock_file_a_dead_run_is_found_by_its_heartbeat_under_the_deprecated_keys(site):
    site.configure(
        "scheduler: {heartbeat_interval: 100ms, stale_threshold: 1s, zombie_detection_interval: 200ms}"
    )
    site.write("job", GATED % (site.root / "gate"))
    run = site.spawn("start", "job")
    site.running("job")
    run.kill()
    for lock in (site.home / "data" / "proc").iterdir():
        lock.unlink()
    site.scheduler().wait_for_log('reason="stopped sending heartbeats"')
    assert site.run("job").attempt.state == "failed"


@pytest.mark.long
def test_the_scheduler_removes_old_runs_and_logs_of_a_dag_that_is_gone(site):
    file = site.write("job", "hist_retention_runs: 1\nsteps: [{command: echo hello}]")
    for name in ("old", "new"):
        site.dagu("start", "job", "--run-id", name)
    file.unlink()

    def logs():
        return sum(len(files) for *_, files in os.walk(site.home / "logs"))

    before = logs()
    site.scheduler()
    wait_for(lambda: logs() == before // 2)
    assert before
    assert [run.run_id for run in site.runs("job")] == ["new"]
