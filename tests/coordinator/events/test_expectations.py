"""A deadline that is missed is told of once, whether or not a scheduler saw it pass."""

from dagu_common.clock import DAY, HOUR, MINUTE
from dagu_common.protocol.states import State
from dagu_coordinator.events.expectations import judge_due
from dagu_coordinator.operations import control, scheduling
from dagu_coordinator.runs.retries import retry_due
from dagu_coordinator.store import deadlines, outlooks
from tests.support.alert_receivers import kinds, recorded
from tests.support.retrying import retry_run
from tests.support.virtual import HOURLY, today


def alarms(world, at):
    """Twice, since a second look must add nothing."""
    world.run_until(today(at))
    for _ in range(2):
        world.write(judge_due, world.term)
    return [each.message for each in recorded(world, "run.late", "dag.overdue")]


def test_a_queued_run_is_late_to_start_and_a_long_one_to_finish_and_both_go_on(world):
    world.put("job", "max_active_runs: 1\nexpect: {start_within: 10m, finish_within: 1h}")
    for run_id in ("long", "queued"):
        world.enqueue("job", run_id)
    assert alarms(world, "09:14") == []
    assert alarms(world, "09:15") == ["job did not start within 10m of 2026-03-12T09:05:00Z"]
    assert [run.late for run in world.runs("job")] == ["", "start"]
    assert alarms(world, "10:05")[1:] == ["job did not finish within 1h of 2026-03-12T09:05:00Z"] * 2
    assert [(run.state, run.late) for run in world.runs("job")] == [
        ("running", "finish"),
        ("queued", "finish"),
    ]
    assert world.read(deadlines.next_due) is None


def test_deadlines_that_passed_without_a_scheduler_are_judged_by_when_the_runs_ended(world):
    world.put("job", "max_active_runs: 1\nexpect: {finish_within: 1h}")
    for run_id in ("in-time", "slow"):
        world.enqueue("job", run_id)
    world.stop()
    for at in ("09:30", "11:00"):
        world.now = today(at)
        world.finish()
    for at in ("12:00", "13:00"):
        world.start(today(at))
        alarms(world, at)
        assert [each.run_id for each in recorded(world, "run.late")] == ["slow"]


def test_a_slot_in_the_backlog_is_late_once_and_its_run_is_marked(world):
    world.put("job", HOURLY + "overlap_policy: all\nexpect: {start_within: 10m}")
    world.enqueue("job")
    [told] = alarms(world, "10:30")
    assert told.endswith("its slot is in the backlog")
    world.finish()
    assert alarms(world, "10:40") == [told]
    assert [run.late for run in world.runs("job")] == ["", "start"]


def test_an_automatic_retry_counts_and_a_stop_in_time_or_a_later_manual_retry_does_not(world):
    world.put("retried", "retry_policy: {limit: 1, interval_sec: 60}\nexpect: {finish_within: 10m}")
    world.put("manual", "max_active_runs: 1\nexpect: {start_within: 10m, finish_within: 10m}")
    for dag, run_id in (("retried", "a"), ("manual", "b"), ("manual", "c")):
        world.enqueue(dag, run_id)
    control.stop(world.installation, "manual", "c")
    world.finish(State.FAILED)
    world.now += MINUTE
    world.write(retry_due, world.term)
    retry_run(world.installation, "manual", "b")
    assert alarms(world, "10:00") == ["retried did not finish within 10m of 2026-03-12T09:05:00Z"]


def test_a_backfill_counts_from_when_it_was_asked_for(world):
    world.put("job", HOURLY + "expect: {finish_within: 10m}")
    world.backfill("job", today("01:00"), today("01:30"))
    assert alarms(world, "09:14") == []
    assert len(alarms(world, "09:15")) == 1


def test_a_dag_is_overdue_once_through_an_outage_and_again_only_after_a_success(world):
    world.put("job", "expect: {success_every: 2h}")
    assert alarms(world, "11:04") == []
    world.stop()
    world.start(today("14:00"))
    world.put("job", "description: edited\nexpect: {success_every: 2h}")
    assert alarms(world, "14:00") == [
        "job is expected to succeed every 2h, and has not since 2026-03-12T09:05:00Z"
    ]
    assert (len(alarms(world, "18:00")), world.read(outlooks.overdue)) == (1, {"job"})
    world.enqueue("job")
    world.finish()
    assert (kinds(world)[-1], world.read(outlooks.overdue)) == ("run.recovered", set())
    assert [len(alarms(world, at)) for at in ("19:59", "20:00")] == [1, 2]


def test_it_is_overdue_whatever_the_reason_unless_the_key_was_taken_out(world):
    files = {name: world.put(name, "expect: {success_every: 1h}") for name in ("a", "b", "c", "d")}
    scheduling.suspend(world.installation, files["a"])
    world.put("b", "bad: 1", valid=False)
    world.remove("c")
    world.put("d", "")
    world.now += DAY + HOUR
    world.write(judge_due, world.term)
    assert sorted(each.dag for each in recorded(world, "dag.overdue")) == ["a", "b", "c"]
    assert world.read(outlooks.overdue) == {"a", "b"}
