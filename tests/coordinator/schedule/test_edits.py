"""A slot that is due runs or has a reason, whatever happens around it."""

import shutil

import pytest

from dagu_common.clock import HOUR, MINUTE, SECOND
from dagu_common.protocol.states import State
from dagu_coordinator.fleet.zombies import Zombies
from dagu_coordinator.operations import scheduling
from dagu_coordinator.store import workers
from dagu_coordinator.store.slot_records import Skip
from tests.support.virtual import HOURLY, today
from tests.support.waiting import wait_for

JITTERED = 'schedule: {cron: "0 * * * *", jitter: 50m, payload: {a: 1}}'


@pytest.mark.parametrize(
    ("before", "after", "outcome"),
    [
        (JITTERED, JITTERED.replace("a: 1", "a: 2"), "dispatched"),
        (JITTERED, JITTERED.replace("{cron", "{id: named, cron"), "dispatched"),
        (JITTERED, HOURLY, "dispatched"),
        (JITTERED, JITTERED.replace("0 *", "59 *"), "entry_removed"),
        (JITTERED, "description: none", "entry_removed"),
        ("schedule: {id: a, cron: 0 * * * *, jitter: 50m}", "schedule: {id: a, every: 9h}", "entry_removed"),
    ],
)
def test_an_edit_during_a_slot_s_jitter_leaves_it_an_answer(any_world, before, after, outcome):
    world = any_world
    world.put("job", before)
    world.start()
    world.run_until(today("10:00") + SECOND, State.SUCCEEDED)
    assert world.slots("job") == []
    world.put("job", after)
    world.run_until(today("10:55"), State.SUCCEEDED)
    assert world.slots("job") == [(today("10:00"), 1, outcome)]


def test_an_edit_while_the_scheduler_is_down_does_not_cost_an_unnamed_entry_its_catch_up(world):
    text = "schedule: {every: 1h, catch_up: run_all, payload: {a: %d}}"
    world.put("job", text % 1)
    world.start()
    world.stop()
    world.put("job", text % 2)
    world.start(world.now + 3 * HOUR + 5 * MINUTE)
    world.run_until(world.now + MINUTE, State.SUCCEEDED)
    assert len(world.fired("job")) == 3


def test_the_schedule_s_own_runs_suppress_no_slot_however_late_they_end(world):
    world.put("job", HOURLY + "skip_if_successful: true\noverlap_policy: all")
    world.start()
    for time in ("11:30", "12:40", "13:50"):
        world.run_until(today(time))
        world.finish()
    assert {outcome for *_, outcome in world.slots("job")} == {"dispatched"}


def test_a_preview_can_try_a_window_that_the_file_does_not_have(world):
    file = world.put("job", HOURLY + "overlap_policy: all")
    world.start()
    world.stop()
    world.now = today("12:30")
    for window, replayed in ((None, 0), (2 * HOUR, 2)):
        decisions = scheduling.preview_catchup(world.installation, file, window)
        assert sum(not isinstance(each, Skip) for each in decisions) == replayed


def test_a_process_without_a_lock_file_is_given_up_within_three_intervals_of_its_death(any_world):
    world, died = any_world, any_world.now
    world.write(workers.save, workers.Worker("vanished", "local", True, {}, 1, False, "s", "c"))
    zombies = Zombies(world.installation.config, world.installation.store, patience=3)
    world.now += 40 * SECOND
    while wait := zombies.repair() * ("vanished" in world.read(lambda tx: workers.local_heartbeats(tx))):
        world.now += wait
    assert 90 * SECOND < world.now - died <= 135 * SECOND


def test_losing_the_proc_folder_harms_no_live_run(site):
    site.write("job", f"steps: [{{run: 'until [ -e {site.root}/go ]; do sleep 0.05; done'}}]")
    site.configure("proc: {heartbeat_interval: 200ms, stale_threshold: 20s}")
    site.scheduler()
    site.running("job", site.enqueue("job"))
    shutil.rmtree(site.home / "data" / "proc")
    wait_for(lambda: site.json("status", "job")["status"] == "running")
    (site.root / "go").touch()
    assert site.finished("job").attempt.state == "succeeded"
