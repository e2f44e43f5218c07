"""A worker that loses its coordinator, and a coordinator that loses its worker."""

import time

import pytest

from dagu_coordinator.fleet.heartbeats import add_silence
from dagu_coordinator.operations import control, dags, launch
from tests.support.faults import freeze, thaw
from tests.support.gated import FIRST_HALF, Gated
from tests.support.servers import MailServer
from tests.support.site import steps_of
from tests.support.waiting import is_alive, wait_for

STALE = 3
SHORT = f"--coordinator.stale-threshold={STALE}s"
HANDLERS = """
handler_on:
  failure: {run: echo "alert for $DAG_RUN_ID"}
  exit: {run: echo "ended as $DAG_RUN_STATUS"}
"""


def test_silence_adds_up_only_while_the_last_heartbeat_stays_the_same():
    first = add_silence({}, {"quiet": 10, "lively": 10, "leaving": 10}, 99)
    second = add_silence(first, {"quiet": 10, "lively": 11}, 1.5)
    assert add_silence(second, {"quiet": 10, "lively": 11}, 1) == {"quiet": (10, 2.5), "lively": (11, 1)}


@pytest.mark.long
def test_a_coordinator_down_for_twice_the_threshold_blames_nobody_and_loses_nothing(site):
    dag = Gated(site, "max_active_runs: 2")
    coordinator, worker = site.coordinator(SHORT), site.worker()
    dag.start("ends-meanwhile")
    dag.start("goes-on")

    coordinator.kill()
    dag.run_to_end("ends-meanwhile")
    time.sleep(2 * STALE)
    site.coordinator(SHORT)

    dag.assert_ran_once_and_whole("ends-meanwhile")
    dag.open("goes-on")
    dag.assert_ran_once_and_whole("goes-on")
    wait_for(lambda: not list(worker.tmp.glob("*/*.log")), what="the spool to be removed")


@pytest.mark.long
def test_a_coordinator_frozen_for_twice_the_threshold_blames_nobody(site):
    dag = Gated(site)
    coordinator = site.coordinator(SHORT)
    worker = site.worker()
    dag.start()

    freeze(coordinator, outside_writes_of=site)
    time.sleep(2 * STALE)
    thaw(coordinator)

    worker.wait_for_log("Connected to coordinator", times=2)
    dag.open()
    dag.assert_ran_once_and_whole()


def test_a_log_has_no_gap_and_no_repeat_when_data_and_acknowledgements_are_lost(site, proxy):
    gate = site.root / "enough"
    count = (
        f"i=0; until [ -e {gate} ]; do seq $((i+1)) $((i+500)); i=$((i+500)); sleep 0.05; done; echo $i >&2"
    )
    site.write("count", f"steps: [{{id: count, run: '{count}'}}]")
    site.coordinator()
    worker = site.worker(ports=[proxy.port])
    site.enqueue("count")

    def stored():
        return len(site.log("count", "count"))

    for session, lost in enumerate(("up", "down", "up", "down"), 2):
        before = stored()
        wait_for(lambda before=before: stored() > before)
        proxy.black_hole(up=lost == "up", down=lost == "down")
        spooled = max(worker.tmp.glob("*/*.log"), key=lambda path: path.stat().st_size)
        wait_for(lambda spooled=spooled: spooled.stat().st_size > stored() + 10_000)
        proxy.cut()
        proxy.mend()
        worker.wait_for_log("Connected to coordinator", times=session)
    gate.touch()

    assert site.finished("count").attempt.state == "succeeded"
    last = int(site.log("count", "count", stream="stderr"))
    assert site.log("count", "count").decode().split() == [str(number) for number in range(1, last + 1)]


def test_an_assignment_that_never_arrived_is_requeued_and_not_failed(site, proxy):
    dag = Gated(site)
    site.coordinator()
    site.worker(ports=[proxy.port])
    proxy.black_hole(up=False)
    site.enqueue("gated", "r")
    wait_for(lambda: site.run("gated").attempt.state == "running")

    proxy.cut()
    proxy.mend()

    dag.open()
    dag.assert_ran_once_and_whole()


def test_a_worker_cut_off_past_the_threshold_is_fenced_while_the_retry_runs_elsewhere(site, proxy):
    alerts = site.root / "alerts"
    dag = Gated(
        site,
        f"retry_policy: {{limit: 1, interval_sec: 1}}\nhandler_on: {{exit: {{run: echo x >> {alerts}}}}}",
    )
    site.coordinator(SHORT)
    lost = site.worker("--worker.id=lost", ports=[proxy.port])
    stray = dag.start()
    site.worker("--worker.id=other")

    proxy.cut()
    wait_for(lambda: len(dag.executions()) == 2, what="the retry")
    assert is_alive(stray)
    proxy.mend()

    wait_for(lambda: not is_alive(stray))
    wait_for(lambda: "came back and reported: aborted" in site.run("gated").attempts[0].note)
    assert "Stopping a run that was given up" in lost.log
    dag.open()
    assert [(each.worker_id, each.state, each.error) for each in dag.finished().attempts] == [
        ("lost", "failed", "worker lost became unresponsive"),
        ("other", "succeeded", ""),
    ]
    assert dag.log(attempt=1) == FIRST_HALF
    assert alerts.read_text() == "x\n"


@pytest.mark.long
def test_a_late_success_is_noted_and_its_log_kept_but_the_failure_stands(site, proxy):
    dag = Gated(site)
    site.coordinator(SHORT)
    site.worker(ports=[proxy.port])
    dag.start()

    proxy.cut()
    dag.run_to_end()
    dag.finished()
    proxy.mend()

    wait_for(lambda: site.run("gated").attempt.note == "its worker came back and reported: succeeded")
    assert site.run("gated").attempt.state == "failed"
    assert dag.log().endswith(b"\n40000\n")


def test_a_worker_killed_before_its_first_report_has_the_run_failed_and_the_queue_moves(site):
    dag = Gated(site)
    site.coordinator(SHORT)
    doomed = site.worker("--worker.id=doomed")
    runs = [
        launch.prepare(site.installation, dags.find(site.installation, "gated"), launch.Request({}, each)).run
        for each in ("first", "second")
    ]
    freeze(doomed)
    control.enqueue(site.installation, runs)
    wait_for(lambda: site.run("gated", "first").attempt.worker_id == "doomed")

    doomed.kill()
    site.worker()

    assert dag.finished("first").attempt.error == "worker doomed became unresponsive"
    dag.open("second")
    dag.assert_ran_once_and_whole("second")
    assert dag.executions("first") == []


@pytest.mark.long
def test_the_handlers_of_a_vanished_worker_run_on_another_eligible_one(site):
    dag = Gated(site, f"worker_selector: {{zone: a}}{HANDLERS}")
    site.coordinator(SHORT)
    doomed = site.worker("--worker.id=doomed", "--worker.labels=zone=a")
    dag.start()
    site.worker("--worker.id=ineligible")

    doomed.kill()
    wait_for(lambda: site.run("gated").attempt.state == "failed")
    site.worker("--worker.id=heir", "--worker.labels=zone=a")

    found = dag.finished()
    assert (found.attempt.state, found.attempt.error) == ("failed", "worker doomed became unresponsive")
    assert [(each.cause, each.worker_id) for each in found.attempts] == [
        ("first", "doomed"),
        ("handlers", "heir"),
    ]
    assert steps_of(found) == {"work": "failed", "onFailure": "succeeded", "onExit": "succeeded"}
    assert site.log("gated", "onFailure") == b"alert for r\n"
    assert site.log("gated", "onExit") == b"ended as failed\n"
    assert len(dag.executions()) == 1


@pytest.mark.long
def test_a_vanished_worker_is_mailed_about_once_when_no_retry_is_left(site):
    with MailServer() as mail:
        mailing = "mail_on: {failure: true}\nerror_mail: {from: dagu@example.com, to: ops@example.com}"
        dag = Gated(site, f"retry_policy: {{limit: 1, interval_sec: 1}}\n{mailing}\n{mail.settings}")
        coordinator = site.coordinator()
        worker = site.worker("--worker.id=w")
        dag.start()
        for deaths in (1, 2):
            wait_for(lambda deaths=deaths: len(dag.executions()) == deaths)
            assert mail.received == []
            worker.kill()
            coordinator.wait_for_log("Worker disconnected", times=deaths)
            worker = site.worker("--worker.id=w")

        wait_for(lambda: site.run("gated").attempt.finished_at)
        assert [each.cause for each in dag.finished().attempts] == ["first", "automatic", "handlers"]
        [letter] = mail.received
        assert "worker w became unresponsive" in letter.message.get_body(["plain"]).get_content()


def test_a_restarted_worker_replaces_its_old_self_whose_steps_stop_if_it_returns(site, proxy):
    dag = Gated(site)
    coordinator = site.coordinator()
    old = site.worker("--worker.id=same", ports=[proxy.port])
    stray = dag.start()
    proxy.cut()
    coordinator.wait_for_log("Worker disconnected")

    site.worker("--worker.id=same")
    assert dag.finished().attempt.error == "worker same became unresponsive and was restarted"
    proxy.mend()

    old.wait_for_log("is already connected; give each its own --worker.id")
    wait_for(lambda: not is_alive(stray))


def test_reconnecting_does_not_repeat_a_stop_and_so_spares_the_abort_handler(site, proxy):
    gate = site.root / "tidied"
    dag = Gated(site, f"handler_on: {{abort: {{run: 'until [ -e {gate} ]; do sleep 0.1; done'}}}}")
    site.write("after", "steps: [{run: 'true'}]")
    site.coordinator()
    worker = site.worker(ports=[proxy.port])
    dag.start()
    control.stop(site.installation, "gated", "r")
    site.running("gated", step="onAbort")

    proxy.cut()
    proxy.mend()
    worker.wait_for_log("Connected to coordinator", times=2)
    site.finished("after", site.enqueue("after"))  # Its task came after the repeated stop.
    gate.touch()

    assert steps_of(dag.finished()) == {"work": "aborted", "onAbort": "succeeded"}


@pytest.mark.long
def test_a_stop_asked_for_while_the_link_is_cut_arrives_when_it_is_back(site, proxy):
    dag = Gated(site)
    site.coordinator()
    site.worker(ports=[proxy.port])
    pid = dag.start()

    proxy.cut()
    control.stop(site.installation, "gated", "r")
    proxy.mend()

    assert dag.finished().attempt.state == "aborted"
    assert not is_alive(pid)
