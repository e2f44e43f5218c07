import pytest

from dagu_common.clock import DAY, SECOND
from dagu_common.errors import ConflictError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_coordinator.runs.retries import retry_due
from dagu_coordinator.store import lifecycle, runs, statuses
from dagu_coordinator.store.records import Cause

ALERTS = "handler_on: {failure: {run: 'true'}}\n"


@pytest.fixture
def start(desk):
    def started(keys=""):
        desk.join("w")
        desk.add("a", "r", keys)
        desk.claim()
        return desk.get("a", "r")

    return started


def test_the_states_match_the_protocols():
    assert [state.name for state in State] == pb.State.keys()


def test_a_finished_attempt_never_changes(desk, start):
    attempt = start()
    assert desk.report(attempt, pb.SUCCEEDED)
    desk.report(attempt, pb.FAILED, sequence=2)
    desk.store.write(lambda tx: lifecycle.finish(tx, attempt, State.FAILED, "late"))
    assert desk.get("a", "r").state == "succeeded"
    with pytest.raises(ValueError, match="cannot go from succeeded"):
        desk.store.write(lambda tx: lifecycle.finish(tx, desk.get("a", "r"), State.FAILED, ""))
    assert desk.get("a", "r").state == "succeeded"


def test_an_older_report_does_not_replace_a_newer_one(desk, start):
    attempt = start()
    desk.report(attempt, pb.RUNNING, sequence=5, error="newer")
    desk.report(attempt, pb.RUNNING, sequence=4, error="older")
    assert desk.store.read(lambda tx: statuses.read(tx, attempt.id)).error == "newer"


def test_another_instances_report_is_fenced(desk, start):
    assert not desk.report(start(), pb.SUCCEEDED, instance="stranger")
    assert desk.get("a", "r").state == "running"


def test_a_late_result_is_noted_and_the_failure_stands(desk, start):
    attempt = start()
    desk.store.write(lambda tx: lifecycle.abandon_worker(tx, attempt.instance, "gone"))
    assert not desk.report(attempt, pb.SUCCEEDED)
    run = desk.get("a", "r")
    assert (run.state, run.error) == ("failed", "gone")
    assert "succeeded" in run.note


@pytest.mark.parametrize(("reported", "state"), [(False, "queued"), (True, "failed")])
def test_only_an_attempt_that_never_reported_is_requeued(desk, start, reported, state):
    attempt = start()
    if reported:
        desk.report(attempt, pb.RUNNING)
    desk.store.write(lambda tx: lifecycle.requeue(tx, desk.get("a", "r")))
    assert desk.get("a", "r").state == state


def test_automatic_retries_back_off_and_only_the_last_attempt_alerts(desk, start):
    start("retry_policy: {limit: 3, interval_sec: 10, backoff: true, max_interval_sec: 30}")
    for seconds in (10, 20, 30):
        assert desk.claims[0].task.will_retry
        desk.finish("a", "r", pb.FAILED)
        desk.now += seconds * SECOND - 1
        assert not desk.store.write(lambda tx: retry_due(tx, desk.term))
        desk.now += 1
        assert desk.store.write(lambda tx: retry_due(tx, desk.term))
        assert desk.claim() == ["r"]
    assert not desk.claims[0].task.will_retry
    desk.finish("a", "r", pb.FAILED)
    assert (desk.get("a", "r").number, desk.get("a", "r").retry_at) == (4, None)


def test_a_retry_past_its_window_is_given_up_and_the_alerts_it_held_are_raised(desk, start):
    start(ALERTS + "retry_policy: {limit: 1}")
    desk.finish("a", "r", pb.FAILED)
    desk.now += DAY
    desk.store.write(lambda tx: retry_due(tx, desk.term))
    desk.claim()
    assert [claim.task.handlers_only for claim in desk.claims] == [True]
    assert (desk.get("a", "r").state, desk.get("a", "r").number) == ("failed", 1)


def test_a_run_that_was_asked_to_stop_is_not_retried(desk, start):
    attempt = start("retry_policy: {limit: 1}")
    desk.store.write(lambda tx: lifecycle.stop(tx, attempt, "asked"))
    desk.finish("a", "r", pb.FAILED)
    assert desk.get("a", "r").retry_at is None


def test_of_two_retries_at_once_only_one_is_added(desk, start):
    start()
    desk.finish("a", "r", pb.FAILED)
    failed = desk.get("a", "r")
    desk.store.write(lambda tx: runs.add_attempt(tx, failed, Cause.MANUAL))
    with pytest.raises(ConflictError):
        desk.store.write(lambda tx: runs.add_attempt(tx, failed, Cause.MANUAL))
    assert desk.get("a", "r").number == 2
