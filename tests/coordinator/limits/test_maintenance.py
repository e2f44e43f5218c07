"""The pause and cordons, on a clock that the test moves."""

import pytest

from dagu_common.clock import HOUR
from dagu_common.errors import InvalidError, NotFoundError
from dagu_common.protocol.states import State
from dagu_coordinator.operations import maintenance
from dagu_coordinator.runs.wakeups import wake_due
from dagu_coordinator.schedule.triggers.firing import fire
from dagu_coordinator.store import firings, lifecycle, workers
from tests.support.virtual import HOURLY, REPLAYING, today


def test_a_pause_holds_queued_runs_and_lets_running_ones_and_their_children_go_on(limited):
    installation = limited.world.installation
    limited.start("before")
    maintenance.pause(installation, "moving\nthe database", None)
    limited.start("during")
    limited.child("before", "child")
    assert limited.running() == ["before", "child"]
    assert limited.why("during").endswith("at 2026-03-12T09:05:00Z: moving the database")
    assert [maintenance.unpause(installation) for _ in range(2)] == [True, False]
    assert limited.running() == ["before", "during", "child"]


@pytest.mark.parametrize("restarts", [False, True])
def test_the_slots_of_a_pause_are_decided_as_after_an_outage(make_world, restarts):
    paused, down = worlds = make_world(), make_world()
    for world in worlds:
        world.put("replays", REPLAYING)
        world.put("forgets", HOURLY)
        world.start()
    maintenance.pause(paused.installation, "", None)
    paused.run_until(today("10:30"))
    if restarts:
        paused.stop()
        paused.start()
    paused.run_until(today("12:30"))
    assert paused.runs("replays") == paused.slots("forgets") == []
    maintenance.unpause(paused.installation)
    down.stop()
    down.start(today("12:30"))
    for world in worlds:
        world.run_until(today("13:30"), State.SUCCEEDED)
    assert paused.fired("replays") == [today(f"{hour}:00") for hour in range(10, 14)]
    assert paused.fired("forgets") == [today("13:00")]
    assert paused.slots("forgets") == down.slots("forgets")


def test_a_trigger_that_fires_during_a_pause_waits_for_its_end(world):
    world.start()
    world.put("first", "")
    world.put("second", "triggers: [{completed: first}]")
    world.enqueue("first")
    maintenance.pause(world.installation, "", None)
    world.finish()
    assert not world.write(fire, world.term, world.installation.loader).is_more_due
    assert (world.read(firings.waiting), world.runs("second")) == ({"second": 1}, [])
    maintenance.unpause(world.installation)
    world.write(fire, world.term, world.installation.loader)
    assert len(world.runs("second")) == 1


def test_a_pause_with_an_end_runs_out_by_itself(limited):
    world = limited.world
    with pytest.raises(InvalidError, match="has already passed"):
        maintenance.pause(world.installation, "", world.now)
    maintenance.pause(world.installation, "", world.now + HOUR)
    limited.add("r")
    for passed, running in ((HOUR - 1, []), (1, ["r"])):
        world.now += passed
        world.write(wake_due, world.term)
        assert limited.running() == running


def test_a_cordon_keeps_new_runs_off_a_worker_through_its_restart(limited):
    world = limited.world
    limited.start("before")
    with pytest.raises(NotFoundError, match='did you mean "worker"'):
        maintenance.cordon(world.installation, "workr", "")
    maintenance.cordon(world.installation, "worker", "new disk")
    limited.start("after")
    assert [each.run_id for each in maintenance.running_on(world.installation, "worker")] == ["before"]
    world.write(lifecycle.abandon_worker, "instance", "it was restarted")
    world.worker = world.worker._replace(instance="successor")
    world.write(workers.save, world.worker)
    assert limited.running() == []
    assert "is cordoned: worker by" in limited.why("after") and limited.why("after").endswith(": new disk")
    assert [maintenance.uncordon(world.installation, "worker") for _ in range(2)] == [True, False]
    assert limited.running() == ["after"]
