import pytest

from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.dispatch.admission import Admission
from dagu_coordinator.store import lease, queues, runs, workers
from dagu_coordinator.store.queues import Line
from dagu_coordinator.store.records import Priority
from dagu_coordinator.store.runs import Placement


def why(desk, dag, run_id):
    run = desk.get(dag, run_id)
    return str(
        desk.store.read(
            lambda tx: Admission(lease.read(tx), queues.occupancy(tx), desk.workers).place(Line.of(run))
        )
    )


def test_a_queue_of_one_keeps_strict_order_and_a_failure_frees_it(desk):
    desk.join("w")
    for number in range(5):
        desk.add("a", f"r{number}")
    for number in range(5):
        assert desk.claim() == [f"r{number}"]
        assert desk.claim() == []
        desk.finish("a", f"r{number}", pb.FAILED if number % 2 else pb.SUCCEEDED)


def test_runs_that_cannot_start_hold_up_no_other(desk):
    desk.join("w")
    blocked = [desk.new_run("full", f"f{n}") for n in range(200)]
    blocked += [desk.new_run(f"gpu{n}", f"g{n}", "worker_selector: {gpu: true}") for n in range(100)]
    desk.store.write(lambda tx: [runs.create(tx, run) for run in blocked])
    desk.add("free", "last")

    assert desk.claim() == ["f0", "last"]
    assert why(desk, "full", "f1") == 'queue "full" is full (limit 1)'
    assert why(desk, "gpu0", "g0") == "no worker with the labels gpu=true"


def test_a_named_queue_is_shared_and_sized_by_the_active_scheduler(desk):
    desk.publish(queues={"batch": 2})
    desk.join("w")
    for dag in "abc":
        desk.add(dag, dag, "queue: batch\nmax_active_runs: 9")
    assert desk.claim() == ["a", "b"]


def test_a_run_that_skips_the_wait_still_occupies_its_queue(desk):
    desk.join("w")
    desk.add("a", "first")
    desk.claim()
    desk.add("a", "waits")
    desk.add("a", "skips", placement=Placement(skip_queue=True))
    assert desk.claim() == ["skips"]
    desk.finish("a", "first")
    assert desk.claim() == []
    desk.finish("a", "skips")
    assert desk.claim() == ["waits"]


def test_with_queues_off_only_a_backfill_waits(desk):
    desk.publish(queues_enabled=False)
    desk.join("w")
    for number in range(2):
        desk.add("past", f"past{number}", placement=Placement(Priority.BACKFILL))
        desk.add("live", f"live{number}")
    assert desk.claim() == ["live0", "live1", "past0"]


def test_load_is_spread_and_never_passes_a_workers_slots(desk):
    desk.join("small", slots=1)
    desk.join("large", slots=3)
    for number in range(5):
        desk.add(f"d{number}", f"r{number}")
    desk.claim()
    assert [claim.worker.worker_id for claim in desk.claims] == ["small", "large", "large", "large"]
    assert why(desk, "d4", "r4") == "no free worker slot"


def test_a_child_needs_no_free_slot(desk):
    worker = desk.join("w", slots=1)
    desk.add("parent", "parent")
    desk.add("other", "other")
    desk.claim()
    desk.add("child", "child", placement=Placement(Priority.CHILD, selector=f"@{worker.instance}"))
    assert desk.claim() == ["child"]


@pytest.mark.parametrize(("distributed", "claimed"), [(True, ["r"]), (False, [])])
def test_the_execution_mode_applies_when_a_run_is_claimed(desk, distributed, claimed):
    desk.publish(distributed=not distributed)
    desk.join("w")
    desk.add("a", "r")
    desk.publish(distributed=distributed)
    assert desk.claim() == claimed


def test_a_session_that_was_replaced_gets_nothing(desk):
    worker = desk.join("w")
    desk.store.write(lambda tx: workers.save(tx, worker._replace(session="newer")))
    desk.add("a", "r")
    assert desk.claim() == []


def test_a_run_with_unreadable_inputs_fails_once_and_the_next_runs(desk):
    desk.join("w")
    desk.add("a", "bad", "retry_policy: {limit: 3}")
    desk.add("a", "good")
    desk.store.write(lambda tx: tx.run("UPDATE runs SET params = '{' WHERE run_id = 'bad'"))

    assert desk.claim() + desk.claim() == ["good"]
    bad = desk.get("a", "bad")
    assert (bad.state, bad.retry_at) == ("failed", None)
    assert "inputs cannot be read" in bad.error
