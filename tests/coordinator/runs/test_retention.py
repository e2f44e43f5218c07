"""What housekeeping removes, in virtual time."""

import os

from dagu_common.clock import DAY, HOUR
from dagu_common.file_names import run_directory
from dagu_common.protocol.states import State
from dagu_coordinator.operations import cleanup
from dagu_coordinator.runs import housekeeping
from dagu_coordinator.store import retention
from dagu_coordinator.store.logs import LogKey, Piece
from tests.support.virtual import HOURLY, today


def sweep(world, later=0):
    world.now += later
    while housekeeping.sweep(world.installation.catalog, world.installation.store, world.term):
        pass


def test_a_dag_that_never_runs_again_loses_its_old_runs_and_keeps_active_ones(any_world):
    world = any_world
    world.put("job", HOURLY + "hist_retention_days: 2")
    world.start()
    world.run_until(today("11:30"), State.SUCCEEDED)
    world.enqueue("job", "running")
    world.enqueue("job", "queued")
    world.remove("job")
    sweep(world, 2 * DAY - HOUR)
    assert world.fired("job") == [today("11:00")]
    sweep(world, 50 * DAY)
    assert [run.run_id for run in world.runs("job")] == ["running", "queued"]
    world.finish()
    world.finish()
    sweep(world, DAY)
    assert len(world.runs("job")) == 2
    sweep(world, 2 * DAY)
    assert world.runs("job") == world.rows("SELECT hash FROM definitions") == []


def test_a_count_keeps_the_newest_finished_runs_however_many_are_queued(any_world):
    world = any_world
    world.put("job", "hist_retention_runs: 2")
    world.start()
    for number in range(6):
        world.enqueue("job", str(number))
    for _ in range(3):
        world.finish()
    sweep(world)
    assert [run.run_id for run in world.runs("job")] == list("12345")


def test_history_is_kept_thirty_days_by_default_and_for_ever_below_zero(world):
    world.start()
    for name, text in (("default", ""), ("kept", "hist_retention_days: -1")):
        world.put(name, text)
        world.enqueue(name)
    world.finish()
    sweep(world, 30 * DAY - 1)
    assert world.runs("default")
    sweep(world, HOUR)
    assert (len(world.runs("default")), len(world.runs("kept"))) == (0, 1)


def test_a_long_history_goes_in_batches_with_its_slot_records(world, monkeypatch):
    monkeypatch.setattr(retention, "BATCH", 5)
    world.put("job", HOURLY + "hist_retention_days: 1")
    world.start()
    world.run_until(today("09:30") + 2 * DAY, State.SUCCEEDED)
    assert cleanup.plan(world.installation).counts == {"job": 24}
    assert housekeeping.sweep(world.installation.catalog, world.installation.store, world.term)
    assert cleanup.plan(world.installation).counts == {"job": 19}
    sweep(world)
    assert world.fired("job") == [time for time, *_ in world.slots("job")]
    assert world.fired("job")[0] == today("10:00") + DAY


def test_files_that_a_crash_left_behind_go_later_and_a_new_run_with_that_id_keeps_its_own(world):
    config, logs = world.installation.config, world.installation.logs

    def run_and_leave_files(run_id):
        world.enqueue("job", run_id)
        key = LogKey(world.running()[0], "step", "stdout")
        logs.live.append("worker", [Piece(key, 0, b"said", True)])
        os.makedirs(run_directory(config.work_dir, "job", run_id), exist_ok=True)
        world.finish()
        return key

    world.put("job", "")
    world.start()
    old = [run_and_leave_files(run_id) for run_id in ("once", "again")]
    sweep(world, 31 * DAY)
    new = run_and_leave_files("again")
    assert [logs.size(key) for key in old] == [4, 4]

    housekeeping.remove_leftovers(
        world.installation.store, world.installation.logs.live, world.installation.config.work_dir
    )

    assert [logs.size(key) for key in (*old, new)] == [0, 0, 4]
    assert os.listdir(f"{config.log_dir}/job") == os.listdir(f"{config.work_dir}/job") == ["again"]
    assert world.read(retention.leftovers) == []
