"""What becomes of a firing: suspension, queues, overlap, and files that are broken."""

import pytest

from dagu_common.errors import ConflictError, UnavailableError
from dagu_coordinator.operations import scheduling
from dagu_coordinator.schedule.triggers import firing
from dagu_coordinator.store import lease
from dagu_coordinator.store.transaction import OutageError
from tests.support.virtual import STALE
from tests.support.virtual_triggers import answers, call, causes, end, fire, history

AFTER = "triggers: [{completed: source}]\n"
RAN = "dispatched"


def after_endings(world, keys, count):
    world.put("source", "")
    world.put("job", AFTER + keys)
    world.start()
    for number in range(count):
        end(world, "source", f"s{number}")
    return world


@pytest.mark.parametrize(
    ("keys", "at_once", "started"),
    [
        ("", [RAN, RAN, RAN], [0, 1, 2]),
        ("overlap_policy: skip", [RAN, "guard_blocked", "guard_blocked"], [0]),
        ("overlap_policy: all", [RAN, "pending", "pending"], [0, 1, 2]),
        ("overlap_policy: latest", ["superseded", "superseded", RAN], [2]),
    ],
)
def test_firings_that_come_together_follow_the_overlap_policy(world, keys, at_once, started):
    fire(after_endings(world, keys, 3))
    assert answers(world, "job") == at_once
    assert len(world.running()) == 1
    for _ in range(3):
        end(world, "job")
        fire(world)
    assert causes(world, "job") == [f"source s{number}" for number in started]


@pytest.mark.parametrize(("keys", "started"), [("", range(105)), ("overlap_policy: latest", [104])])
def test_more_firings_than_one_pass_takes_are_answered_as_if_it_took_all(world, keys, started):
    after_endings(world, keys, 105).remove("job")
    fire(world)
    world.put("job", AFTER + keys)
    fire(world)
    assert "pending" not in answers(world, "job")
    assert causes(world, "job") == [f"source s{number}" for number in started]


def test_triggered_runs_wait_in_their_queue(make_world):
    world = after_endings(make_world(queues={"narrow": 2}), "queue: narrow", 3)
    fire(world)
    assert [(run.queue, run.state) for run in world.runs("job")] == [
        ("narrow", state) for state in ("running", "running", "queued")
    ]


def test_what_fires_during_a_suspension_is_skipped_for_good(world):
    scheduling.suspend(after_endings(world, "", 1).installation, world.files["job"])
    fire(world)
    with pytest.raises(ConflictError, match="the DAG was suspended"):
        call(world, "job", "called")
    scheduling.resume(world.installation, world.files["job"], catchup=True)
    fire(world)
    assert (answers(world, "job"), world.runs("job")) == (["suspended"] * 2, [])


def test_firings_wait_for_a_file_that_is_broken_or_gone_and_a_caller_is_told_to_come_back(world):
    after_endings(world, "", 1).put("job", "schedule: never", valid=False)
    fire(world)
    with pytest.raises(UnavailableError, match="cannot be loaded"):
        call(world, "job", "called")
    world.remove("job")
    end(world, "source", "s1")
    fire(world)
    assert answers(world, "job") == ["pending", "invalid_run", "pending"]
    world.put("job", AFTER)
    fire(world)
    assert causes(world, "job") == ["source s0", "source s1"]


def test_a_firing_that_can_make_no_run_says_why_and_raises_an_event(any_world):
    fire(world := after_endings(any_world, "params: [{name: day, required: true}]", 2))
    assert answers(world, "job") == ["invalid_run"] * 2
    assert '"day"' in history(world, "job")[0].explanation
    assert world.rows("SELECT dag FROM events WHERE type = 'slot.missed'") == [("job",)] * 2


def test_calls_keep_their_order_and_their_ids_while_they_wait(any_world):
    world = after_endings(any_world, "overlap_policy: all", 0)
    assert [call(world, "job", run_id).outcome for run_id in "ab"] == [RAN, "pending"]
    world.settle()
    end(world, "job")
    assert call(world, "job", "c").outcome == "pending"
    for run_id in "ab":
        with pytest.raises(ConflictError, match="already"):
            call(world, "job", run_id)
    world.enqueue("job", "c")
    for _ in range(3):
        end(world, "job")
        fire(world)
    assert [(run.run_id, run.trigger_type) for run in world.runs("job")] == [
        ("a", "webhook"),
        ("c", "manual"),
        ("b", "webhook"),
    ]
    assert answers(world, "job") == [RAN, RAN, "invalid_run"]


def test_a_pass_that_fails_at_any_statement_leaves_nothing_half_done(any_world):
    world = after_endings(any_world, "", 2)
    for statement in range(1000):
        try:
            with world.failing(statement) as tx:
                firing.fire(tx, world.term, world.installation.loader)
            break
        except OutageError:
            assert (history(world, "job"), world.runs("job")) == ([], [])
    fire(world)
    assert statement and causes(world, "job") == ["source s0", "source s1"]


def test_a_deposed_scheduler_fires_nothing(world):
    after_endings(world, "", 1).now += 2 * STALE
    assert world.write(lease.acquire, "another", world.policy, STALE)
    with pytest.raises(lease.FencedError):
        fire(world)
