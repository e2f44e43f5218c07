"""The switch from Dagu's scheduler to ours, on a clock that the test moves."""

import pytest

from dagu_common import clock
from dagu_common.clock import HOUR, MINUTE
from dagu_common.protocol.states import State
from dagu_coordinator.operations import scheduling
from dagu_coordinator.operations.imports import dagu
from dagu_coordinator.store import schedules
from tests.support.dagu_home_writer import CATCHUP, QUEUED, SCHEDULER, DaguHome, time_text
from tests.support.virtual import HOURLY, REPLAYING, STEPS

START = clock.now() // HOUR * HOUR - 12 * HOUR  # Retention goes by the real clock.


def hour(number, minute=0):
    return START + number * HOUR + minute * MINUTE


@pytest.fixture
def home(tmp_path):
    return DaguHome(tmp_path / "go")


def add(world, name, text):
    with open(world.put(name, text).path, "w") as file:
        file.write(text + STEPS)


def bring(world, home):
    return dagu.import_home(world.installation, str(home.path), "", lambda *_: None)


def at_five(make_world, text=REPLAYING, store="sqlite"):
    world = make_world(store, hour(5, 10))
    add(world, "job", text)
    return world


@pytest.mark.parametrize("store", ["sqlite", "postgres"])
@pytest.mark.parametrize("scheduler_ran_until", [None, hour(5, 20), hour(6, 20)])
def test_each_slot_has_one_run_whenever_our_scheduler_started(make_world, home, store, scheduler_ran_until):
    world = at_five(make_world, store=store)
    for number in (1, 2):
        home.slot("job", hour(number))
    home.state(hour(1, 59), job=hour(1))  # It was killed before it saved the last slot.
    if scheduler_ran_until:
        world.start()
        world.run_until(scheduler_ran_until, State.SUCCEEDED)
    for _ in range(2):
        assert bring(world, home).faults == []
        if not world.term:
            world.start()
        world.run_until(world.now + 5 * MINUTE, State.SUCCEEDED)
    world.run_until(hour(7, 5), State.SUCCEEDED)
    assert sorted(world.fired("job")) == [hour(number) for number in range(1, 8)]
    assert {outcome for _, _, outcome in world.slots("job")} == {"dispatched"}


def test_without_catch_up_the_slots_of_the_gap_are_recorded_as_missed(make_world, home):
    world = at_five(make_world, HOURLY)
    home.state(hour(2, 30), job=hour(1))
    bring(world, home)
    world.start()
    assert world.slots("job") == [(hour(3), 3, "missed")]


def test_a_catch_up_that_dagu_had_begun_is_finished_and_its_queue_is_taken_over(make_world, home):
    world = at_five(make_world)
    home.slot("job", hour(1), trigger=CATCHUP)
    home.enqueue("job", "waiting", hour(4), triggerType=CATCHUP, scheduleTime=time_text(hour(2)))
    home.run("job", "stale", hour(4), QUEUED)
    home.enqueue("fileless", "lost", hour(4))
    home.state(hour(4, 30), job=hour(2))
    result = bring(world, home)
    assert result.faults == [
        "the queued run lost of fileless is recorded as aborted: it has no DAG file here"
    ]
    world.start()
    world.run_until(hour(5, 30), State.SUCCEEDED)
    bring(world, home)
    assert world.fired("job") == [hour(number) for number in range(1, 6)]
    states = {run.run_id: run.state for run in world.runs("job")}
    assert (states["waiting"], states["stale"]) == ("succeeded", "aborted")


def test_a_slot_that_dagu_ran_is_not_backfilled(make_world, home):
    world = at_five(make_world, HOURLY)
    home.slot("job", hour(2), trigger=SCHEDULER)
    bring(world, home)
    world.backfill("job", hour(1), hour(3))
    assert sorted(world.fired("job")) == [hour(1), hour(2), hour(3)]


def test_a_one_off_fires_if_and_only_if_dagu_has_not_fired_it(make_world, home):
    world = make_world("sqlite", hour(5))
    for name in ("done", "due"):
        add(world, name, f'schedule: [{{at: "{time_text(hour(3))}"}}]')
    home.state(hour(2), {"done": (hour(3), "consumed"), "due": (hour(3), "pending")})
    bring(world, home)
    world.start()
    world.run_until(hour(6), State.SUCCEEDED)
    bring(world, home)
    world.settle()
    assert (world.fired("done"), world.fired("due")) == ([], [hour(3)])


def test_a_suspension_is_applied_once_and_follows_dagu(make_world, home):
    world = at_five(make_world)
    add(world, "my.report", f"name: report\n{HOURLY}")
    flags = [home.write(f"suspend/{name}.suspend") for name in ("job", "my-report", "absent")]
    home.state(hour(2), job=hour(2), report=hour(2))

    def suspended():
        return {row.name for row in world.read(schedules.all_dags) if row.suspended}

    assert "absent is suspended in Dagu, and has no DAG file here" in bring(world, home).warnings[0]
    world.start()
    assert (suspended(), world.fired("job")) == ({"job", "report"}, [])
    scheduling.resume(world.installation, world.files["job"])
    flags[1].unlink()
    bring(world, home)
    assert suspended() == set()
