"""Calendars and suspended entries on the real store, in virtual time. It begins on Thursday 12 March 2026."""

import pytest

from dagu_common.clock import DAY, HOUR
from dagu_common.config.calendars import CALENDARS
from dagu_common.errors import InvalidError, NotFoundError
from dagu_common.protocol.states import State
from dagu_coordinator.operations import backfill, entry_pauses, scheduling, warnings
from dagu_coordinator.schedule import calendar_publisher, calendar_sources
from dagu_coordinator.store import schedules
from dagu_coordinator.store.slot_records import Skip
from tests.support.virtual import rules
from tests.support.wall_clock import at

WEEKENDS = "weekends: true"
SUNDAYS = "schedule: {id: e, cron: '0 9 * * SUN', except: c, shift: %s}"
REPLAYING = "\ncatchup_window: 60d\noverlap_policy: all"


def march(day, time="09:00"):
    return at(f"2026-03-{day} {time}")


def publish(world, text):
    """The scheduler comes to have this as its calendar `c`, or to lack it."""
    sources = CALENDARS.parse(f"c: {{{text}}}" if text else "")
    found = {name: calendar_sources.work_out(name, source, 2026) for name, source in sources.items()}
    world.write(calendar_publisher.publish, world.term, found)
    world.settle()


def begin(world, calendar, text):
    world.start()
    publish(world, calendar)
    return world.put("job", text)


def started(world):
    return [(run.scheduled_at, run.started_at) for run in world.runs("job")]


def records(world):
    rows = world.read(schedules.recent_slots, "job", 100)
    return [(row.first_at, row.reason or row.outcome, row.detail) for row in reversed(rows)]


def view(world, count=5):
    return scheduling.show(world.installation, world.files["job"], count).entries[0]


def test_an_entry_without_calendars_keeps_its_key_its_timing_and_what_it_needs(world):
    [rule] = rules("schedule: {cron: '0 9 * * *', not_on: sunday}")
    assert (rule.key, rule.timetable.timing) == ("4345beb1f4db", "0 9 * * * in UTC")
    assert world.parse("old", "schedule: {cron: '0 9 * * *', not_on: sunday}").dag.needs_ == ()
    assert world.parse("new", SUNDAYS % "next").dag.needs_ == ("calendars",)


@pytest.mark.parametrize(
    ("entry", "error"),
    [
        ("cron: '0 9 * * *', shift: next", "so it needs one"),
        ("every: 30m, except: c, shift: next", "at most 24 a day"),
        ("cron: '0 9 * * *', except: c, only: c", "in both"),
        ("cron: '0 9 * * *', except: []", "must not be empty"),
        ("cron: '0 9 * * *', except: 'a b'", "the name of a calendar"),
    ],
)
def test_an_entry_that_makes_no_sense_is_refused(world, entry, error):
    assert error in world.parse("job", f"schedule: {{{entry}}}").error


def test_a_skipped_slot_names_its_holiday_beforehand_and_afterwards(any_world):
    world = any_world
    begin(world, "holidays: IE", "schedule: {cron: '0 9 16-18 * *', except: c}")
    assert view(world, 2).notes == [(march(17), "skipped: Saint Patrick's Day (c)")]
    world.run_until(march(19), State.SUCCEEDED)
    assert world.fired("job") == [march(16), march(18)]
    assert records(world)[1] == (march(17), "calendar_excluded", "Saint Patrick's Day (c)")


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        ("cron: '0 9 * * *', only: c", ["14 09:00", "15 09:00", "21 09:00"]),
        ("cron: '0 9 * * *', except: c, shift: next", ["13 09:00", "16 09:00", "17 09:00"]),
        ("cron: '0 9,15 * * SAT,SUN', except: c, shift: next", ["16 09:00", "16 15:00", "23 09:00"]),
        ("cron: '0 9,15 * * SAT,SUN', except: c, shift: previous", ["13 09:00", "13 15:00", "20 09:00"]),
        ("cron: '0 9 * * SUN', not_on: [fri], except: c, shift: previous", ["19 09:00", "26 09:00"]),
        ("cron: '0 9 * * SAT,SUN', not_on: [sat], except: c, shift: previous", ["13 09:00", "20 09:00"]),
        ("cron: '0 9 * * WED', only: c, shift: next", ["21 09:00", "28 09:00"]),
        (
            "cron: '0 9 * * SAT', timezone: Europe/Berlin, except: c, shift: next",
            ["16 08:00", "23 08:00", "30 07:00"],
        ),
        (
            "cron: '30 2 * * MON', timezone: Europe/Berlin, only: c, shift: previous",
            ["15 01:30", "22 01:30", "29 01:00"],
        ),
        ("cron: '30 2 27-29 * *', timezone: Europe/Berlin, except: c, shift: previous", ["27 01:30"]),
        ("at: 2026-03-15T09:00:00Z, except: c, shift: previous", ["13 09:00"]),
        ("every: daily, except: c, shift: next", ["13 09:05", "16 09:05"]),
    ],
)
def test_the_preview_the_scheduler_catch_up_and_a_backfill_agree(make_world, entry, expected):
    live, late, filled = worlds = make_world(), make_world(), make_world()
    for world in worlds:
        begin(world, WEEKENDS, f"schedule: {{{entry}}}{REPLAYING}")
    begun, end = live.now, march(31, "12:00")
    previewed = [time for time in view(live, 50).upcoming if time <= end]
    assert previewed[: len(expected)] == [at(f"2026-03-{each}") for each in expected]
    live.run_until(end, State.SUCCEEDED)
    assert [began for _, began in started(live)] == previewed
    late.stop()
    late.now = filled.now = end
    planned = scheduling.preview_catchup(late.installation, late.files["job"])
    assert [each.slot.at for each in planned if not isinstance(each, Skip)] == live.fired("job")
    late.start()
    late.run_until(end + HOUR, State.SUCCEEDED)
    assert records(late) == records(live)
    slots = backfill.plan(filled.installation, filled.files["job"], begun + 1, end)
    # It cannot know of a slot that had been moved to before the entry was first seen.
    runnable = [
        each.slot.at for each in slots if each.action == "run" and each.rule.moved(each.slot.at) > begun
    ]
    assert runnable == live.fired("job")


def test_a_slot_that_fired_early_does_not_fire_again_whatever_is_edited(any_world):
    world, early = any_world, "schedule: {cron: '0 9 15 * *', except: c, shift: previous%s}"
    begin(world, WEEKENDS, early % "")
    world.run_until(march(13, "12:00"), State.SUCCEEDED)
    publish(world, "weekends: false")
    world.put("job", "schedule: {cron: '0 9 15 * *', payload: {a: 1}}")
    world.put("job", "schedule: '0 9 15 * *'")
    world.run_until(march(17), State.SUCCEEDED)
    assert started(world) == [(march(15), march(13))]
    assert records(world) == [(march(15), "dispatched", "moved to 2026-03-13T09:00:00Z: weekend (c)")]


def test_a_slot_that_an_edit_moves_into_the_past_fires_at_once_but_never_on_a_holiday(world):
    begin(world, "weekends: false", SUNDAYS % "previous")
    world.run_until(march(13, "12:00"))
    publish(world, WEEKENDS)
    publish(world, "weekends: false")
    world.run_until(march(21, "12:00"), State.SUCCEEDED)
    publish(world, WEEKENDS)
    assert started(world) == [(march(15), march(13, "12:00"))]
    note = "weekend (c), after an edit had moved it back to 2026-03-20T09:00:00Z"
    assert records(world)[-1] == (march(22), "calendar_excluded", note)


def test_a_slot_that_is_put_off_follows_edits_and_outlasts_a_restart_and_a_broken_calendar(world):
    begin(world, WEEKENDS, SUNDAYS % "next")
    world.run_until(march(15, "12:00"))
    assert backfill.plan(world.installation, world.files["job"], march(15), world.now)[0].action == "skip"
    publish(world, "")
    world.stop()
    world.start(march(16, "08:00"))
    publish(world, f"{WEEKENDS}, dates: 2026-03-16")
    assert view(world).upcoming[0] == march(17)
    world.run_until(march(18), State.SUCCEEDED)
    assert started(world) == [(march(15), march(17))]


def test_a_new_entry_does_not_fire_for_a_slot_that_was_moved_to_before_it_existed(make_world):
    world = make_world(now=march(13, "12:00"))
    begin(world, WEEKENDS, SUNDAYS % "previous" + REPLAYING)
    assert (world.slots("job"), view(world).upcoming[0]) == ([(march(15), 1, "already_past")], march(20))


def test_an_unknown_calendar_skips_slots_with_the_cause_and_refuses_a_backfill(world):
    begin(world, "", SUNDAYS % "next")
    world.run_until(march(17))
    [(slot, reason, detail)] = records(world)
    assert (slot, reason, view(world).status) == (march(15), "calendar_error", "calendar_error")
    assert 'no calendar "c"' in detail
    with pytest.raises(InvalidError, match='no calendar "c"'):
        world.backfill("job", march(14), march(16))


def test_a_preview_finds_the_next_slot_beyond_a_long_closure_and_gives_up_on_an_endless_one(world):
    begin(world, "dates: 2026-03-12..2027-03-11", "schedule: {every: 1s, except: c}")
    assert view(world).upcoming[0] == at("2027-03-12 00:00")
    publish(world, "dates: 2020-01-01")
    world.put("job", "schedule: {cron: '0 * * * *', only: c, shift: next}")
    assert view(world).upcoming == []
    world.run_until(world.now + HOUR)
    assert records(world)[-1][1:] == ("calendar_excluded", "not in c, with no day to move to within 31")


TWO = "schedule: [{id: a, every: 1h, command: a}, {id: b, every: 1h, command: b}]" + REPLAYING


@pytest.mark.parametrize(("catchup", "runs"), [(True, 3), (False, 0)])
def test_a_suspended_entry_rests_through_a_restart_and_then_catches_up_as_a_dag_does(
    any_world, catchup, runs
):
    world = any_world
    file = begin(world, "", TWO)
    entry_pauses.suspend(world.installation, file, "a")
    world.stop()
    world.start()
    world.run_until(world.now + 3 * HOUR + 1000, State.SUCCEEDED)
    assert [run.entry for run in world.runs("job")] == ["b"] * 3
    assert (view(world).status, view(world).upcoming) == ("paused_manual", [])
    assert "entry" in warnings.of_dag(world.installation, "job")[0]
    assert entry_pauses.resume(world.installation, file, "a", catchup=catchup)
    assert not entry_pauses.resume(world.installation, file, "a")
    world.run_until(world.now + HOUR // 2, State.SUCCEEDED)
    assert [run.entry for run in world.runs("job")].count("a") == runs


def test_a_suspended_entrys_backlog_does_not_keep_a_catch_up_open(world):
    file = begin(world, "", TWO)
    world.stop()
    world.start(world.now + 5 * HOUR)
    entry_pauses.suspend(world.installation, file, "a")
    world.run_until(world.now + HOUR // 2, State.SUCCEEDED)
    assert (world.read(schedules.progress), world.read(schedules.backlog_size)) == (None, 4)


def test_an_edit_that_renames_an_entry_leaves_it_suspended(world):
    file = begin(world, "", "schedule: '0 * * * *'")
    with pytest.raises(NotFoundError, match="it has default"):
        entry_pauses.suspend(world.installation, file, "nightly")
    entry_pauses.suspend(world.installation, file, "default")
    world.put("job", "schedule: {cron: '0 * * * *', payload: {a: 1}}")
    world.run_until(world.now + DAY)
    assert (world.fired("job"), view(world).suspended) == ([], True)
