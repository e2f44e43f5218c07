"""Priorities and concurrency keys."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.operations import control
from dagu_coordinator.runs.retries import retry_due
from dagu_coordinator.store import lease, lifecycle, questions, runs, waits, workers
from dagu_coordinator.store.records import PINNED, Priority
from tests.compatibility.keep_store import STORES
from tests.support.api import serving
from tests.support.limited_world import KEYED, RETRIED, Limited, new_run
from tests.support.retrying import retry_run


def order_of_starts(limited):
    order = []
    while running := limited.running():
        [run_id] = running
        order.append(run_id)
        limited.end(run_id)
    return order


def with_one_slot(limited):
    limited.world.worker = limited.world.worker._replace(slots=1)
    limited.world.write(workers.save, limited.world.worker)


def test_runs_start_by_priority_then_by_age_across_dags_and_backfills_come_last(limited):
    with_one_slot(limited)
    past = new_run(limited.world, "job", "past", priority=99)
    limited.world.write(runs.create, past, runs.Placement(Priority.BACKFILL))
    for run_id, priority in {"a-low": -1, "a0": 0, "b0": 0, "b5": 5, "a5": 5, "a0-later": 0, "b9": 9}.items():
        limited.add(run_id, dag=run_id[0], priority=priority)
    assert order_of_starts(limited) == ["b9", "b5", "a5", "a0", "b0", "a0-later", "a-low", "past"]


@pytest.mark.long
def test_the_pages_of_a_queue_follow_its_priorities(site):
    site.write("job", "priority: 3\nsteps: [{run: 'true'}]")
    site.dagu("enqueue", "job", "--run-id", "low", "--priority", "-7")
    for run_id in ("own", "own-later"):
        site.enqueue("job", run_id)
    site.dagu("enqueue", "job", "--run-id", "high", "--priority", "1000")
    site.dagu("enqueue", "job", "--run-id", "zero", "--priority", "0")
    assert "a priority must be from" in site.dagu("enqueue", "job", "--priority", "99999", exits=1).stderr
    with serving(site) as api:
        pages = [api.read("/queues/job/items", limit=1)]
        while cursor := pages[-1].get("nextCursor"):
            pages.append(api.read("/queues/job/items", limit=1, cursor=cursor))
    listed = [each["dagRunId"] for page in pages for each in page["items"]]
    assert (
        listed
        == [each["dagRunId"] for each in site.json("ps")]
        == ["high", "own", "own-later", "zero", "low"]
    )


def test_runs_that_an_older_release_queued_keep_their_order_behind_more_urgent_ones(tmp_path, make_world):
    (tmp_path / "world-0").mkdir()
    path = shutil.copy(STORES / "0.1.0" / "dagu.db", tmp_path / "world-0")
    with closing(sqlite3.connect(path)) as old:
        sql = "SELECT run_id FROM attempts a JOIN runs r ON r.id = a.run WHERE state = 'queued' ORDER BY a.id"
        queued = [run_id for (run_id,) in old.execute(sql)]
    world = make_world(now=4_000_000_000_000)
    limited = Limited(world)
    world.worker = world.worker._replace(labels={"rare": "true"}, slots=1)
    limited.add("new")
    limited.add("urgent", priority=1)
    assert queued and order_of_starts(limited) == ["urgent", *queued, "new"]


def test_each_key_of_a_dag_has_one_run_at_a_time(limited):
    for run_id in ("a1", "a2", "b1", "a3"):
        limited.add(run_id, KEYED, customer=run_id[0])
    limited.add("other", KEYED, dag="other")
    assert limited.running() == ["a1", "b1", "other"]
    assert limited.why("a3") == 'the concurrency key "a" is held by run a1, which is running'
    limited.end("a1", pb.FAILED)
    assert limited.running() == ["a2", "b1", "other"]


def test_a_key_goes_to_the_most_urgent_unless_its_holder_has_begun(limited):
    limited.add("first", KEYED)
    limited.start("urgent", keys=KEYED, priority=1)
    limited.start("very-urgent", keys=KEYED, priority=2)
    assert order_of_starts(limited) == ["urgent", "very-urgent", "first"]
    assert limited.world.rows("SELECT * FROM key_holders") == []


def test_a_key_is_held_through_a_retry_and_a_wait(limited):
    world = limited.world
    limited.start("a", keys=KEYED + RETRIED)
    limited.start("b", keys=KEYED, priority=1)
    limited.end("a", pb.FAILED)
    assert limited.why("b").endswith("which is due for a retry")
    world.now += 30_000
    world.write(retry_due, world.term)
    assert limited.running() == ["a"]
    limited.end("a", pb.WAITING)
    assert limited.why("b").endswith("which is waiting")
    [asked] = world.read(questions.open_after, 0, 10)
    world.write(questions.answer, asked, pb.Answer(kind=pb.Answer.APPROVED))
    world.write(waits.reconsider, asked.run)
    assert order_of_starts(limited) == ["a", "b"]


@pytest.mark.parametrize("state", [None, pb.FAILED, pb.WAITING], ids=["queued", "due for a retry", "waiting"])
def test_stopping_the_holder_hands_its_key_on_past_those_that_were_stopped(limited, state):
    for run_id in "abc":
        limited.add(run_id, KEYED + RETRIED)
    if state:
        limited.world.settle()
        limited.end("a", state)
    for run_id in "ba":
        control.stop(limited.world.installation, "job", run_id)
    assert limited.running() == ["c"]


def test_a_retry_by_hand_waits_for_the_key(limited):
    limited.start("a", "b", keys=KEYED)
    limited.end("a", pb.FAILED)
    retry_run(limited.world.installation, "job", "a")
    assert order_of_starts(limited) == ["b", "a"]


def test_a_child_waits_for_its_key(limited):
    limited.start("holder", keys=KEYED)
    limited.start("parent", dag="parent")
    limited.child("parent", "child", keys=KEYED, dag="job")
    assert limited.running() == ["holder", "parent"]
    limited.end("holder")
    assert limited.running() == ["parent", "child"]


def test_a_foreground_run_whose_process_died_leaves_the_line_for_its_key(limited):
    limited.start("holder", keys=KEYED)
    here = runs.Placement(skip_queue=True, selector=PINNED + "gone")
    limited.world.write(runs.create, new_run(limited.world, "job", "foreground", KEYED), here)
    limited.add("next", KEYED)
    limited.world.write(lifecycle.abandon_worker, "gone", "its process died")
    assert order_of_starts(limited) == ["holder", "next"]


def test_a_key_that_only_a_scheduler_would_free_says_so(limited):
    limited.add("a", KEYED)
    limited.add("b", KEYED)
    limited.world.write(lease.withdraw, "scheduler")
    assert limited.why("b").endswith("which is queued; start a scheduler, or stop that run")


def test_a_keyed_dag_keeps_a_limit_of_its_own(limited):
    for customer in "abc":
        limited.add(customer, KEYED + "max_active_runs: 2", customer=customer)
    assert limited.running() == ["a", "b"]


@pytest.mark.parametrize("customer", ["", "x" * 1000])
def test_a_key_that_is_empty_or_too_long_is_refused(world, customer):
    with pytest.raises(InvalidError, match="concurrency_key must be 1 to"):
        new_run(world, "job", "r", KEYED, customer=customer)


def test_runs_that_wait_for_keys_cost_the_dispatcher_nothing(world):
    limited, keyed = Limited(world), new_run(world, "job", "r", KEYED + "max_active_runs: 1")

    def cost_behind(numbers):
        more = [replace(keyed, run_id=f"r{n}", concurrency_key=f"k{n // 10}") for n in numbers]
        world.write(runs.create_all, more)
        [run_id], counted = limited.running(), []
        ending = limited.get(run_id)
        with world.driver.writing() as tx:
            world.driver._writer.set_progress_handler(lambda: counted.append(1), 10)
            lifecycle.finish(tx, ending, lifecycle.State.SUCCEEDED, "")
            assert dispatcher.claim(tx, [world.worker])
            world.driver._writer.set_progress_handler(None, 0)
        return len(counted)

    shallow = cost_behind(range(50))
    assert cost_behind(range(50, 2000)) <= 1.2 * shallow
