"""What the store makes of a waiting run, with each race played out in one order."""

import pytest

from dagu_common.clock import DAY, HOUR
from dagu_common.errors import ConflictError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_coordinator.operations import answers, control, history
from dagu_coordinator.operations.answers import Target
from dagu_coordinator.runs import housekeeping, wakeups
from dagu_coordinator.store import lifecycle, questions, records, reports, waits, workers
from tests.support.virtual import HOURLY, today

ASKS = "durable_waits: true\n"  # It gives the run the feature that any step with an approval would.
TARGET = Target("job", "", "ask")


@pytest.fixture
def asking(any_world):
    """Its one run is running, and has asked."""
    any_world.worker = any_world.worker._replace(features=",".join(Feature))
    any_world.write(workers.save, any_world.worker)
    any_world.put("job", ASKS + HOURLY + "hist_retention_days: 1")
    any_world.start()
    any_world.enqueue("job", "r")
    question = pb.Question(step="ask", asked_in=1, timeout_ms=90 * DAY, max_bytes=100)
    any_world.write(questions.ask, any_world.running()[0].run, question)
    return any_world


def come_to_wait(world, **wait):
    [attempt] = world.running()
    step = pb.StepStatus(name="ask", attempt=1, state=pb.WAITING, wait=wait or {"kind": pb.Wait.APPROVAL})
    status = pb.DAGRunStatus(state=pb.WAITING, steps=[step])
    report = pb.StatusReport(attempt_id=attempt.id, sequence=1, status=status, handlers_skipped=True)
    world.write(reports.apply, [reports.Reports(attempt.instance, [report])])


def attempts(world):
    return [(each.cause, each.state) for each in world.read(records.of_run, world.runs("job")[0].run)]


def stop(world):
    world.write(lifecycle.stop, world.runs("job")[0], "enough")


def test_an_answer_that_comes_before_the_worker_has_let_go_is_not_lost(asking):
    assert not answers.approve(asking.installation, TARGET, {}).resumed
    come_to_wait(asking)
    assert attempts(asking) == [("first", "waiting"), ("continued", "queued")]


def test_a_stop_that_the_worker_has_not_heard_of_ends_the_wait_and_calls_for_handlers(asking):
    stop(asking)
    come_to_wait(asking)
    assert attempts(asking) == [("first", "aborted"), ("handlers", "queued")]
    assert asking.read(questions.count_open) == 0


@pytest.mark.parametrize("moment", ["still running", "queued", "assigned", "taken back"])
def test_a_stop_after_an_answer_calls_for_handlers_wherever_the_continuation_is(asking, moment):
    answers.approve(asking.installation, TARGET, {})
    if moment == "still running":
        stop(asking)
    come_to_wait(asking)
    if moment in ("assigned", "taken back"):
        asking.settle()
        if moment == "assigned":
            stop(asking)
        asking.write(lifecycle.requeue, asking.running()[0])
    if moment in ("queued", "taken back"):
        stop(asking)
    assert attempts(asking) == [("first", "waiting"), ("continued", "aborted"), ("handlers", "queued")]
    assert [
        each.name for each in history.stored_details(asking.installation, "job", "r", None).status.steps
    ] == ["ask"]


def test_an_answer_after_the_timeout_is_refused_even_before_a_scheduler_has_noticed(asking):
    come_to_wait(asking)
    asking.now += 90 * DAY
    with pytest.raises(ConflictError, match="timed out"):
        answers.approve(asking.installation, TARGET, {})
    asking.write(wakeups.wake_due, asking.term)
    assert attempts(asking) == [("first", "waiting"), ("continued", "queued")]


def test_a_timed_wait_is_continued_once_and_not_early(asking):
    come_to_wait(asking, kind=pb.Wait.TIME, until=asking.now + HOUR)
    for later, count in ((HOUR - 1, 1), (1, 2), (HOUR, 2)):
        asking.now += later
        asking.write(wakeups.wake_due, asking.term)
        assert len(attempts(asking)) == count
    assert asking.read(waits.next_due) is None


def test_a_waiting_run_makes_its_dag_busy_and_holds_no_place_in_its_queue(asking):
    come_to_wait(asking)
    asking.run_until(today("10:30"))
    assert asking.slots("job") == [(today("10:00"), 1, "guard_blocked")]
    asking.enqueue("job", "by-hand")
    assert [each.run_id for each in asking.running()] == ["by-hand"]


def test_retention_keeps_a_waiting_run_and_removes_its_questions_with_it(asking):
    def sweep():
        asking.now += 40 * DAY
        while housekeeping.sweep(asking.installation.catalog, asking.installation.store, asking.term):
            pass

    come_to_wait(asking)
    sweep()
    answers.approve(asking.installation, TARGET, {})
    control.stop_all(asking.installation, "job")
    control.stop_all(asking.installation, "job")  # Its handlers.
    sweep()
    assert asking.runs("job") == asking.rows("SELECT id FROM questions") == []
