"""Schedules on the real store, in virtual time. The day is 12 March 2026 and it begins at 09:05."""

from zoneinfo import ZoneInfo

import pytest

from dagu_common.clock import DAY, HOUR, MINUTE, SECOND
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_coordinator.operations import scheduling
from dagu_coordinator.runs import housekeeping
from dagu_coordinator.store import breakers, lease, repairs, runs, schedules
from dagu_coordinator.store.slot_records import Hold, Skip
from tests.support.virtual import HOURLY, REPLAYING, STALE, today

SERVICE = 'schedule: {start: "0 10 * * *", restart: "%s * * *", stop: "0 18 * * *"}\nrestart_wait_sec: 90'


def entry(world, name="job"):
    return scheduling.show(world.installation, world.files[name]).entries[-1]


def test_start_and_stop_use_the_configured_zone_live_in_previews_and_in_catch_up(make_world):
    world, midnight = make_world(tz="Asia/Tokyo"), today("00:00") + DAY
    file = world.put("job", 'schedule: {start: "0 9 * * *", stop: "0 10 * * *"}\ncatchup_window: 1d')
    world.start()
    assert [each.upcoming[0] for each in scheduling.show(world.installation, file).entries] == [
        midnight + HOUR,
        midnight,
    ]
    world.run_until(midnight + HOUR - 1)
    assert [(run.started_at, run.stops) for run in world.running()] == [(midnight, 0)]
    world.run_until(midnight + HOUR)
    assert world.running()[0].stops
    world.finish(State.ABORTED)
    world.stop()
    world.now = midnight + DAY + 5 * HOUR
    assert [each.slot.at for each in scheduling.preview_catchup(world.installation, file)] == [midnight + DAY]
    world.start()
    assert world.fired("job") == [midnight, midnight + DAY]


def test_a_stop_schedule_stops_a_run_that_was_started_by_hand(world):
    world.put("job", 'schedule: {stop: "0 10 * * *"}')
    world.start()
    world.enqueue("job")
    world.run_until(today("10:00"))
    assert [run.stops for run in world.running()] == [1]


def test_a_restart_waits_for_the_run_to_end_and_then_for_restart_wait_sec(any_world):
    world = any_world
    world.put("job", SERVICE % "0 12")
    world.start()
    world.run_until(today("12:05"))
    assert [run.stops for run in world.runs("job")] == [1]
    world.finish(State.ABORTED)
    world.run_until(today("13:00"))
    assert [run.started_at for run in world.runs("job")] == [today("10:00"), today("12:06:30")]


@pytest.mark.parametrize("restart", ["0 10", "59 17"], ids=["with the start", "just before the stop"])
def test_a_restart_never_brings_a_dag_back_after_its_stop(world, restart):
    world.put("job", SERVICE % restart)
    world.start()
    for time in ("17:59:10", "18:00:10"):
        world.run_until(today(time))
        if any(run.stops for run in world.running()):
            world.finish(State.ABORTED)
    world.run_until(today("23:00"))
    assert [run.state for run in world.runs("job")] == [State.ABORTED]
    assert [outcome for *_, outcome in world.slots("job")].count("superseded") == 1


def test_skip_if_successful_runs_every_hour_and_a_manual_success_suppresses_one_slot(any_world):
    world = any_world
    world.put("job", HOURLY + "skip_if_successful: true")
    world.start()
    world.run_until(today("12:30"), State.SUCCEEDED)
    world.enqueue("job")
    world.run_until(today("15:30"), State.SUCCEEDED)
    assert world.fired("job") == [today(f"{hour}:00") for hour in (10, 11, 12, 14, 15)]
    assert (today("13:00"), 1, "already_succeeded") in world.slots("job")
    assert entry(world).state.last_success_run == world.runs("job")[-1].run_id


@pytest.mark.long
def test_after_a_week_off_the_newest_thousand_replay_and_live_firing_goes_on(world):
    world.put("job", 'schedule: "* * * * *"\ncatchup_window: 7d\noverlap_policy: all')
    world.start()
    world.stop()
    world.start(back := world.now + 7 * DAY)
    world.run_until(back + 20 * MINUTE, State.SUCCEEDED)
    assert world.fired("job") == list(range(back - 999 * MINUTE, world.now + 1, MINUTE))
    assert world.slots("job")[0] == (today("09:06"), 7 * 24 * 60 - 1000, "missed")
    assert [run.trigger_type for run in world.runs("job")] == ["catchup"] * 1000 + ["scheduler"] * 20
    assert [each.completed[1:] for each in world.ticks if each.completed] == [(1000, 1000, 0)]


def test_under_skip_a_slot_is_dropped_for_each_minute_that_the_dag_stays_busy(world):
    world.put("job", HOURLY + "catchup_window: 6h")
    world.start()
    world.stop()
    world.start(today("13:10"))
    world.run_until(today("13:12:30"))
    world.finish()
    assert world.slots("job") == [
        (today("10:00"), 1, "dispatched"),
        (today("11:00"), 2, "guard_blocked"),
        (today("13:00"), 1, "dispatched"),
    ]


def test_a_restart_between_a_slot_and_its_jitter_neither_moves_nor_loses_it(world):
    world.put("job", 'schedule: {id: a, cron: "0 * * * *", jitter: 50m}')
    world.start()
    jittered = entry(world).upcoming[0]
    assert jittered > today("10:02")
    world.run_until(today("10:00:01"))
    world.stop()
    world.start(jittered - SECOND)
    assert entry(world).upcoming[0] == jittered
    world.run_until(today("10:59"))
    assert [(run.scheduled_at, run.created_at) for run in world.runs("job")] == [(today("10:00"), jittered)]


def test_a_one_shot_fires_once_ever_even_after_downtime(world):
    world.put("job", "schedule: {after: 1h}")
    world.start()
    for later in (5 * HOUR, DAY):
        world.stop()
        world.zone = ZoneInfo("Asia/Tokyo")
        world.start(world.now + later)
        world.finish()
    assert world.fired("job") == [today("10:05:01")]
    assert (entry(world).status, entry(world).upcoming) == ("exhausted", [])


def test_a_new_time_zone_does_not_replay_the_day(world):
    world.put("job", 'schedule: "0 10 * * *"\ncatchup_window: 1d')
    world.start()
    world.run_until(today("20:00"), State.SUCCEEDED)
    world.stop()
    world.zone = ZoneInfo("America/New_York")
    world.start()
    world.run_until(today("20:00") + DAY, State.SUCCEEDED)
    assert world.fired("job") == [today("10:00"), today("14:00") + DAY]


def test_a_broken_file_pauses_only_its_dag_which_catches_up_when_mended(world):
    world.put("other", HOURLY)
    world.put("job", REPLAYING)
    world.start()
    assert "job.yaml:1:11: " in world.put("job", "schedule: 61 * * * *", valid=False).error
    world.run_until(today("11:30"), State.SUCCEEDED)
    assert (entry(world).status, world.fired("job")) == ("paused_invalid", [])
    world.put("job", REPLAYING)
    world.finish()
    assert world.fired("job") == world.fired("other") == [today("10:00"), today("11:00")]


def test_progress_counts_a_backlog_that_is_suspended_and_resumed(world):
    file = world.put("job", REPLAYING)
    world.start()
    world.stop()
    world.start(today("13:30"))
    assert world.read(schedules.progress)[1:] == (4, 1, 0)
    scheduling.suspend(world.installation, file)
    world.finish()
    assert (entry(world).status, world.read(schedules.progress)) == ("paused_manual", None)
    scheduling.resume(world.installation, file)
    world.settle()
    assert world.read(schedules.progress)[1:] == (3, 1, 0)


def test_a_deleted_dag_stops_at_once_and_is_forgotten_after_a_day(any_world):
    world = any_world
    world.put("job", HOURLY)
    world.start()
    world.run_until(today("10:30"), State.SUCCEEDED)
    world.remove("job")
    for later, remembered in ((DAY - 1, 1), (2, 0)):
        world.run_until(world.now + later)
        housekeeping.sweep(world.installation.catalog, world.installation.store, world.term)
        assert len(world.read(schedules.entries, "job")) == len(world.slots("job")) == remembered
    assert world.fired("job") == [today("10:00")]


def test_the_clock_going_back_repeats_nothing(world):
    world.put("job", HOURLY)
    world.start()
    world.run_until(today("12:30"), State.SUCCEEDED)
    world.now = today("09:30")
    world.run_until(today("13:30"), State.SUCCEEDED)
    assert world.fired("job") == [today(f"{hour}:00") for hour in (10, 11, 12, 13)]


def test_a_punctual_slot_is_no_catch_up_though_the_clock_went_back_past_the_takeover(world):
    world.put("job", REPLAYING)
    world.start()
    world.stop()
    world.now = today("12:00")
    world.term = world.write(lease.acquire, "scheduler", world.policy, STALE)
    world.now = today("10:00") + 3
    world.settle()
    assert [run.trigger_type for run in world.runs("job")] == ["scheduler"]


def test_the_breaker_opens_probes_and_closes_and_manual_runs_do_not_count(any_world):
    world = any_world
    world.put("job", HOURLY + "circuit_breaker: {threshold: 2, reset_after: 90m}")
    world.start()
    world.run_until(today("11:30"), State.FAILED)
    world.enqueue("job")
    world.finish(State.SUCCEEDED)
    world.run_until(today("13:30"), State.FAILED)
    world.run_until(today("16:30"), State.SUCCEEDED)
    assert world.fired("job") == [today(f"{hour}:00") for hour in (10, 11, 13, 15, 16)]
    history = world.read(breakers.history, "job", 10)[::-1]
    assert [each.to_state for each in history] == ["open", "half_open", "open", "half_open", "closed"]


def test_marking_a_failed_run_as_succeeded_does_not_put_off_the_breaker(world):
    world.put("job", HOURLY + "circuit_breaker: {threshold: 2, reset_after: 90m}")
    world.start()
    world.run_until(today("10:30"), State.FAILED)
    [failed] = world.runs("job")
    world.write(repairs.mark, failed, pb.DAGRunStatus(state=pb.SUCCEEDED), runs.NO_REPAIR)
    world.run_until(today("11:30"), State.FAILED)
    assert [each.to_state for each in world.read(breakers.history, "job", 10)] == ["open"]


def test_a_slot_whose_run_cannot_be_made_is_answered_and_holds_up_no_other(world):
    params = "params:\n  - {name: size, type: integer, default: 1}"
    world.put("job", f"schedule: {{every: 1h, catch_up: run_all, payload: {{size: big}}}}\n{params}")
    world.start()
    world.stop()
    world.start(today("12:30"))
    assert world.slots("job") == [(today("10:05"), 3, "invalid_run")]
    assert "size" in world.read(schedules.recent_slots, "job", 1)[0].detail


def test_the_preview_changes_nothing_and_is_what_then_happens(any_world):
    world = any_world
    file = world.put("job", REPLAYING)
    world.start()
    world.stop()
    world.now = today("17:30")
    world.backfill("job", today("14:00"), today("14:00"))
    preview = scheduling.preview_catchup(world.installation, file)
    assert world.slots("job") == []
    world.start()
    world.run_until(today("17:40"), State.SUCCEEDED)
    assert any(isinstance(each, Hold) for each in preview)
    assert world.slots("job") == [
        (each.slot.at, *((each.slots, each.reason) if isinstance(each, Skip) else (1, "dispatched")))
        for each in preview
    ]


def test_a_ticks_work_does_not_grow_with_history(world):
    def instructions_of_next_tick():
        world.finish()
        world.now, counted = world.read(schedules.next_wake), []
        world.driver._writer.set_progress_handler(lambda: counted.append(1), 1)
        world.write(world.tick, world.term)
        world.driver._writer.set_progress_handler(None, 1)
        world.settle()
        return len(counted)

    world.put("job", "schedule: {every: 10s}\nskip_if_successful: true\ncircuit_breaker: {threshold: 3}")
    world.start()
    world.run_until(world.now + 1105 * SECOND, State.SUCCEEDED)
    early = instructions_of_next_tick()
    world.run_until(world.now + 4005 * SECOND, State.SUCCEEDED)
    assert instructions_of_next_tick() == early
