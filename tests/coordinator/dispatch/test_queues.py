"""Queues, backfills and failing writes on the real store, in virtual time."""

from contextlib import suppress
from itertools import count, pairwise

import pytest

from dagu_common.clock import DAY, HOUR, MINUTE
from dagu_common.errors import InvalidError
from dagu_common.protocol.states import State
from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.operations import system
from dagu_coordinator.store import lease, schedules, workers
from dagu_coordinator.store.transaction import OutageError
from tests.support.virtual import HOURLY, REPLAYING, today


def test_a_queue_of_one_keeps_a_hundred_runs_in_order_and_a_failure_frees_it_at_once(world):
    world.put("job", "")
    world.start()
    for number in range(100):
        world.enqueue("job", f"run-{number}")
    for number in range(100):
        assert [run.run_id for run in world.running()] == [f"run-{number}"]
        world.now += 1
        world.finish(State.FAILED if number % 3 else State.SUCCEEDED)
    assert all(earlier.finished_at == later.started_at for earlier, later in pairwise(world.runs("job")))


@pytest.mark.parametrize(
    ("keys", "enabled", "running"),
    [
        ("", True, 1),
        ("max_active_runs: 3", True, 3),
        ("queue: batch", True, 2),
        ("queue: batch\nmax_active_runs: 3", True, 2),
        ("queue: batch\nmax_active_runs: -1", True, 2),
        ("queue: unlisted\nmax_active_runs: -1", True, 4),
        ("queue: unlisted", True, 1),
        ("disable_queue: true", True, 4),
        ("queue: batch", False, 4),
    ],
)
def test_scheduled_and_manual_runs_are_admitted_by_one_rule(world, keys, enabled, running):
    world.policy = lease.Policy(True, enabled, {"batch": 2})
    world.put("job", f"schedule: {{every: 1h, if_running: queue}}\n{keys}")
    world.start()
    for _ in range(2):
        world.enqueue("job")
        world.run_until(world.now + HOUR)
    assert (len(world.runs("job")), len(world.running())) == (4, running)


def test_a_run_that_cannot_start_says_why_and_holds_up_no_other(world):
    world.worker = world.worker._replace(slots=2, coordinator="scheduler")
    world.write(workers.save, world.worker)
    world.write(lease.announce, lease.Scheduler("scheduler", "host", 1, "host:1", 0), DAY)
    world.start()
    world.put("gpu", "worker_selector: {gpu: a100}\nqueue: one")
    world.put("job", "queue: one")
    world.put("wide", "max_active_runs: 9")
    world.enqueue("gpu")
    assert [why for _, why in system.active(world.installation)] == ["no worker with the labels gpu=a100"]
    for name in ("job", "job", "wide", "wide"):
        world.enqueue(name)
    assert [(run.dag, why) for run, why in system.active(world.installation) if run.dag != "gpu"] == [
        ("job", ""),
        ("wide", ""),
        ("job", 'queue "one" is full (limit 1)'),
        ("wide", "no free worker slot"),
    ]


@pytest.mark.parametrize("error", [OutageError, RuntimeError], ids=["the store fails", "a bug"])
def test_whichever_statement_of_firing_or_claiming_fails_no_slot_is_lost_or_doubled(any_world, error):
    world = any_world
    world.put("job", HOURLY)
    world.start()
    for statement in count():
        world.now = today("10:00") + statement * HOUR
        with suppress(error), world.failing(statement, error) as tx:
            world.tick(tx, world.term)
            dispatcher.claim(tx, [world.worker])
        world.run_until(world.now + MINUTE, State.SUCCEEDED)
        if not world.injected:
            break
    expected = [today("10:00") + number * HOUR for number in range(statement + 1)]
    assert statement > 20
    assert world.fired("job") == expected
    assert world.slots("job") == [(time, 1, "dispatched") for time in expected]
    if error is OutageError:
        assert {run.state for run in world.runs("job")} == {State.SUCCEEDED}


def test_a_backfill_runs_in_order_behind_live_runs_and_moves_no_watermark(any_world):
    world = any_world
    world.put("job", HOURLY)
    world.start()
    before = world.read(schedules.entries, "job")
    assert len(world.backfill("job", today("06:00"), today("08:00"))) == 3
    assert world.read(schedules.entries, "job") == before
    world.run_until(today("11:00"))
    world.run_until(today("11:01"), State.SUCCEEDED)
    started = sorted(world.runs("job"), key=lambda run: run.started_at)
    assert [run.scheduled_at for run in started] == [today(f"{hour:02}:00") for hour in (6, 10, 11, 7, 8)]


def test_a_backfill_repeats_a_slot_only_with_rerun_and_then_as_an_attempt(any_world):
    world = any_world
    world.put("job", REPLAYING)
    world.start()
    world.run_until(today("10:30"), State.FAILED)
    (live,) = world.runs("job")
    assert [each[:7] for each in world.backfill("job", today("09:00"), today("10:00"))] == ["catchup"]
    assert world.backfill("job", today("09:00"), today("10:00")) == []
    assert world.backfill("job", today("09:00"), today("10:00"), rerun=True) == [live.run_id]
    assert [run.number for run in world.runs("job")] == [2, 1]


def test_a_backfill_leaves_out_stops_and_excluded_slots(world):
    start = '{cron: "0 * * * *", only_between: "02:00-04:00"}'
    world.put("job", f'schedule: {{start: [{start}], stop: "30 * * * *"}}')
    world.backfill("job", today("00:00"), today("09:00"))
    assert world.fired("job") == [today("02:00"), today("03:00")]


@pytest.mark.parametrize(
    ("text", "start", "end", "cause"),
    [
        ("", -HOUR, 0, "no start schedule"),
        (HOURLY, 0, -HOUR, "is after the end"),
        (HOURLY, -HOUR, HOUR, "in the future"),
        (HOURLY, -10_001 * HOUR, 0, "limit of 10,000"),
    ],
)
def test_a_bad_range_is_refused_and_queues_nothing(world, text, start, end, cause):
    world.put("job", text)
    with pytest.raises(InvalidError, match=cause):
        world.backfill("job", world.now + start, world.now + end)
    assert world.runs("job") == []
