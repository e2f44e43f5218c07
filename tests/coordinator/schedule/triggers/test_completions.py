import json
from hashlib import sha512

import pytest

from dagu_common.clock import DAY
from dagu_common.protocol.states import State
from dagu_coordinator.operations import triggering
from dagu_coordinator.runs.housekeeping import prune_events
from tests.support.virtual_triggers import answers, causes, end, fire


def started(world, triggers):
    for name in "ab":
        world.put(name, "")
    world.put("job", f"triggers: {triggers}")
    world.start()
    return world


def states(world):
    return [each.state for each in triggering.show(world.installation, world.files["job"], 1).own]


def test_all_of_fires_once_each_has_succeeded_since_it_last_did(any_world):
    world = started(any_world, "[{completed: [b, a]}]")
    for name, run_id in ("a1", "a2"):
        end(world, name, run_id)
    fire(world)
    assert states(world) == ["waiting for b"]
    for name, run_id in ("b3", "b4", "a5", "a6"):
        end(world, name, run_id)
    fire(world)
    fire(world)
    assert causes(world, "job") == ["a 2, b 3", "a 5, b 4"]
    assert json.loads(json.loads(world.runs("job")[0].variables)["DAG_TRIGGER_RUNS"]) == [
        {"name": "a", "dagRunId": "2", "status": "succeeded"},
        {"name": "b", "dagRunId": "3", "status": "succeeded"},
    ]


@pytest.mark.parametrize(
    ("status", "counted"),
    [
        ("", ["succeeded", "partially_succeeded"]),
        ("status: partially_succeeded", ["partially_succeeded"]),
        ("status: [failed, aborted]", ["failed", "aborted"]),
    ],
)
def test_only_the_outcomes_that_are_asked_for_count(world, status, counted):
    started(world, f"[{{completed: a, {status}}}]")
    for state in (State.SUCCEEDED, State.PARTIALLY_SUCCEEDED, State.FAILED, State.ABORTED):
        end(world, "a", state.value, state)
    fire(world)
    assert causes(world, "job") == [f"a {each}" for each in counted]


def test_a_failure_that_will_be_retried_is_no_completion(world):
    started(world, "[{completed: a, status: failed}]").put("a", "retry_policy: {limit: 1, interval_sec: 5}")
    end(world, "a", "1", State.FAILED)
    fire(world)
    assert answers(world, "job") == []


def test_a_new_trigger_starts_from_now_and_one_that_is_only_respelt_keeps_its_count(any_world):
    world = started(any_world, "[{completed: [a, b]}]")
    end(world, "a", "1")
    fire(world)
    world.put("job", "triggers: [{completed: a}, {completed: [b, a, a], status: succeeded}]")
    end(world, "b", "2")
    fire(world)
    world.put("job", "")
    end(world, "a", "3")
    world.put("job", "triggers: [{completed: a}]")
    fire(world)
    assert causes(world, "job") == ["a 1, b 2"]


def test_a_circle_fires_nothing_until_it_is_broken_and_stops_no_other_dag(world):
    started(world, "[{completed: a}]").put("a", "triggers: [{completed: job}]")
    world.put("b", "triggers: [{completed: a}]")
    end(world, "a", "1")
    fire(world)
    assert (answers(world, "job"), causes(world, "b")) == (["circle"], ["a 1"])
    world.put("a", "")
    end(world, "a", "2")
    fire(world)
    assert causes(world, "job") == ["a 2"]


def test_an_ending_outlives_the_retention_of_events_until_it_is_counted(any_world):
    world = started(any_world, "[{completed: a}]")
    for name in "ab":
        end(world, name, "1")
    world.stop()
    world.start(world.now + 40 * DAY)
    world.write(prune_events, world.term, 30 * DAY)
    fire(world)
    assert causes(world, "job") == ["a 1"]
    world.write(prune_events, world.term, 30 * DAY)
    assert world.rows("SELECT id FROM events WHERE dag = 'a'") == []


def test_a_hundred_long_names_can_be_stored_and_one_that_no_dag_has_is_pointed_out(any_world):
    names = [sha512(bytes(number)).hexdigest() for number in range(100)]
    world = started(any_world, f"[{{completed: {names}}}, {{completed: [a, extrct]}}]")
    assert world.rows("SELECT count(*) FROM trigger_sources") == [(102,)]
    assert states(world)[1] == "waiting for a and extrct; the DAG folder has no extrct"


@pytest.mark.parametrize(
    ("trigger", "error"),
    [
        ("{}", 'give one of "completed" and "file"'),
        ("{completed: a, file: x}", 'give one of "completed" and "file"'),
        ("{file: x, status: failed}", '"status" does not apply'),
        ("{completed: a, status: running}", "status"),
        ("{file: 'ftp://host/x'}", "be a path or s3://bucket/key"),
        ("{file: 's3://bucket'}", "be a path or s3://bucket/key"),
        ("{completed: job}", "would trigger it for ever"),
    ],
)
def test_a_trigger_that_makes_no_sense_is_refused(world, trigger, error):
    assert error in world.parse("job", f"triggers: [{trigger}]").error
