"""A transaction costs about the same few round trips for one run as for two hundred."""

import pytest

from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.store import lifecycle, reports, runs
from dagu_coordinator.store.postgres_connection import Connection

pytestmark = pytest.mark.parametrize("desk", ["postgres"], indirect=True)


@pytest.fixture
def trips(monkeypatch):
    """Gives how many there have been since it was last called."""
    sent, send = [], Connection.send
    monkeypatch.setattr(Connection, "send", lambda *arguments: sent.append(1) or send(*arguments))
    return lambda: (len(sent), sent.clear())[0]


@pytest.mark.parametrize("dags", [1, 200])
def test_enqueueing_dispatching_and_finishing_two_hundred_runs(desk, trips, dags):
    worker = desk.join("w", slots=200)
    new = [desk.new_run(f"dag{n % dags}", f"r{n}", "max_active_runs: -1\nlabels: [a=b]") for n in range(200)]
    trips()
    desk.store.write(lambda tx: runs.create_all(tx, new))
    assert trips() <= 10
    assert desk.claim() == [run.run_id for run in new]
    assert trips() <= 10
    done = pb.DAGRunStatus(state=pb.SUCCEEDED)
    batch = [
        pb.StatusReport(attempt_id=each.task.attempt_id, sequence=1, status=done) for each in desk.claims
    ]
    assert desk.store.write(lambda tx: reports.apply(tx, [reports.Reports(worker.instance, batch)])) == [[]]
    assert trips() <= 10
    assert desk.get(new[-1].dag, "r199").state == "succeeded"


def test_reading_ahead_never_gives_out_a_run_that_has_left_the_queue(desk):
    desk.join("w", slots=1)
    for run_id in "abcd":
        desk.add("job", run_id, "max_active_runs: -1")
    assert desk.claim() == ["a"]
    desk.store.write(lambda tx: lifecycle.stop(tx, desk.get("job", "b"), "dequeued"))
    desk.finish("job", "a")
    assert desk.claim() == ["c"]
