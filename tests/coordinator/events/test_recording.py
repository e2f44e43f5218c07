"""Each event is written when it should be, and only then."""

from dataclasses import replace
from functools import partial

import pytest

from dagu_common.clock import DAY, HOUR, MINUTE
from dagu_common.protocol.states import State
from dagu_coordinator.fleet import heartbeats
from dagu_coordinator.operations import cleanup, control, dag_files, launch, scheduling, state
from dagu_coordinator.runs.housekeeping import prune_events
from dagu_coordinator.runs.retries import retry_due
from dagu_coordinator.schedule import sync
from dagu_coordinator.store import events, lifecycle, outlooks, runs, workers
from dagu_coordinator.store.catalog_state import Base, CatalogState, Kind, Trouble
from dagu_coordinator.store.state import Space
from tests.support.alert_receivers import kinds, recorded
from tests.support.retrying import retry_run
from tests.support.virtual import HOURLY, STEPS, today

OUTCOMES = ("run.failed", "run.succeeded", "run.aborted", "run.recovered")
FAILED, SUCCEEDED, ABORTED, RECOVERED = OUTCOMES


def play(world, *outcomes):
    for outcome in outcomes:
        world.enqueue("job")
        world.finish(outcome)


def test_each_outcome_is_an_event_and_the_first_success_after_a_failure_is_a_recovery(world):
    play(world, State.SUCCEEDED, State.FAILED, State.ABORTED, State.PARTIALLY_SUCCEEDED, State.SUCCEEDED)
    assert kinds(world, *OUTCOMES) == [SUCCEEDED, FAILED, ABORTED, SUCCEEDED, RECOVERED, SUCCEEDED]
    assert [each.status for each in recorded(world, RECOVERED)] == ["partially_succeeded"]


@pytest.mark.parametrize(("together", "recoveries"), [("fs", 1), ("fsf", 0), ("sf", 0), ("ss", 1)])
def test_runs_that_end_together_recover_only_if_no_failure_comes_last(world, together, recoveries):
    world.put("job", "max_active_runs: 5")
    play(world, State.FAILED)
    for _ in together:
        world.enqueue("job")
    states = [State.FAILED if each == "f" else State.SUCCEEDED for each in together]
    endings = [lifecycle.Ending(*each, "") for each in zip(world.running(), states, strict=True)]
    world.write(lifecycle.finish_all, endings, set())
    assert len(recorded(world, RECOVERED)) == recoveries
    play(world, State.SUCCEEDED)
    assert len(recorded(world, RECOVERED)) == 1


def test_a_run_fails_only_after_its_last_retry(world):
    world.put("job", "retry_policy: {limit: 1, interval_sec: 60}")
    play(world, State.FAILED)
    assert not kinds(world, *OUTCOMES)
    world.now += MINUTE
    world.write(retry_due, world.term)
    world.settle()
    world.finish(State.FAILED)
    assert [each.message for each in recorded(world, *OUTCOMES)] == ["job failed after 2 attempts: "]


def test_an_awaited_child_makes_no_event(world):
    world.enqueue("job")
    [parent] = world.running()
    child = launch.prepare(world.installation, world.put("child", ""), launch.Request({}, "c")).run
    world.write(runs.create, replace(child, parent=parent, parent_step="s", awaited=True), runs.ORDINARY)
    world.write(lifecycle.finish, world.runs("child")[0], State.FAILED, "")
    assert [each.state for each in world.runs("child")] == [State.FAILED]
    assert not kinds(world, *OUTCOMES)


def test_an_event_is_undone_with_its_transaction(world):
    def finish_and_crash(tx):
        lifecycle.finish(tx, running, State.FAILED, "")
        assert events.after(tx, 0, events.Wanted([FAILED]), 1)
        raise RuntimeError

    world.enqueue("job")
    [running] = world.running()
    with pytest.raises(RuntimeError):
        world.write(finish_and_crash)
    assert not kinds(world, *OUTCOMES)


def test_slots_missed_in_an_outage_are_one_event_and_those_skipped_on_purpose_are_none(world):
    world.put("busy", HOURLY)
    world.put("caught-up", HOURLY + "catchup_window: 6h\noverlap_policy: all")
    scheduling.suspend(world.installation, paused := world.put("paused", HOURLY))
    world.run_until(today("11:30"))
    assert (today("11:00"), 1, "guard_blocked") in world.slots("busy")
    world.stop()
    world.start(today("14:30"))
    scheduling.resume(world.installation, paused)
    world.settle()
    [missed] = recorded(world, "slot.missed")
    assert missed.message.startswith("busy missed 3 slots from 2026-03-12T12:00:00Z: no scheduler")


def test_a_file_is_broken_once_until_it_is_mended_and_goes_by_its_last_good_keys(world):
    world.put("job", "labels: [team=data]\nnotify: [ops]")
    for text in ("bad: 1", "worse: 2"):
        world.put("job", text, valid=False)
    world.stop()
    world.start(world.now + HOUR)
    [broken] = recorded(world, "dag.broken")
    assert (broken.labels, broken.notify) == ("\nteam=data\n", '[["ops", []]]')
    world.put("job", "")
    world.put("job", "bad: 1", valid=False)
    assert len(recorded(world, "dag.broken")) == 2


def test_a_broken_base_is_one_event_and_not_one_for_each_file(world):
    for _ in range(2):
        state = CatalogState(Base("base.yaml", ""), (Trouble(Kind.BASE_CONFIG, "base.yaml is invalid"),), ())
        world.write(sync.publish, world.term, state)
        world.put("job", "bad: 1", valid=False)
    assert [each.message for each in recorded(world, "dag.broken")] == ["base.yaml is invalid"]


def test_a_breaker_opens_at_its_threshold(world):
    world.put("job", HOURLY + "circuit_breaker: {threshold: 2, reset_after: 1d}")
    world.run_until(today("13:30"), State.FAILED)
    scheduling.reset_breaker(world.installation, "job")
    assert kinds(world) == [FAILED, FAILED, "breaker.opened", "breaker.reset"]


@pytest.mark.parametrize("how", ["silent", "restarted"])
def test_a_lost_worker_is_told_of_before_its_runs(world, how):
    world.enqueue("job")
    if how == "silent":
        world.write(heartbeats._fail, "instance", world.now)
    else:
        world.write(lifecycle.replace_worker, "instance", "worker worker was restarted")
    lost, failed = recorded(world, "worker.lost", FAILED)
    assert (lost.worker_id, lost.message.endswith("with 1 run"), failed.type) == ("worker", True, FAILED)


def test_what_a_person_does_is_recorded_with_who_did_it(world):
    installation, file = world.installation, world.put("job", HOURLY)
    world.write(workers.remove, "instance")
    control.start(installation, launch.prepare(installation, file, launch.Request({}, "r1")).run)
    control.stop(installation, "job", "r1")
    retry_run(installation, "job", "r1")
    control.dequeue(installation, dag="job", run_id="r1")
    world.now += DAY
    cleanup.remove(installation, cleanup.plan(installation, "job", days=0))
    control.enqueue(installation, [launch.prepare(installation, file, launch.Request({}, "r2")).run])
    for act in (scheduling.suspend, scheduling.resume, scheduling.resume):
        act(installation, file)
    world.backfill("job", today("01:00"), today("03:00"))
    state.put(installation, Space("dag", "job"), "key", 1, None)
    dag_files.create(installation, "new", STEPS)
    assert [each.type for each in recorded(world) if each.actor and "command line" in each.origin] == [
        *("run.started", "run.stopped", "run.retried", "run.stopped", "history.removed", "run.enqueued"),
        *("dag.suspended", "dag.resumed", "dag.backfilled", "state.changed", "dag.edited"),
    ]


def test_a_channel_that_a_removed_file_named_is_no_longer_a_warning(world):
    world.put("job", "notify: [nobody]")
    assert list(world.read(outlooks.notify_keys).values()) == ["job"]
    world.remove("job")
    assert world.read(outlooks.notify_keys) == {}


def test_old_events_go_in_batches_and_no_id_is_used_again(world, monkeypatch):
    monkeypatch.setattr(events, "_PRUNED_AT_ONCE", 2)
    prune = partial(world.write, prune_events, world.term, DAY)
    play(world, State.FAILED, State.FAILED)
    world.now += DAY + 1
    play(world, State.FAILED)
    assert [prune() for _ in range(3)] == [True, True, False]
    assert [each.id for each in recorded(world)] == [5, 6]
    world.now += DAY + 1
    prune()
    world.enqueue("job")
    assert [each.id for each in recorded(world)] == [6, 7]
