"""The coordinator's side of the protocol, through a client that sends what it is told to."""

from contextlib import closing
from urllib.parse import quote

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.fleet.grpc_service import _details
from tests.support.raw_worker import RawWorker
from tests.support.site import Site
from tests.support.waiting import wait_for


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def served(request, tmp_path_factory):
    url = request.getfixturevalue("postgres").new_database() if request.param == "postgres" else ""
    with closing(Site(tmp_path_factory.mktemp("protocol"), DAGU_STORE_URL=url)) as site:
        site.coordinator("--coordinator.stale-threshold=1h")
        yield site


@pytest.fixture
def stranger(served):
    with closing(RawWorker(served)) as made:
        yield made


@pytest.fixture
def raw(served):
    with closing(RawWorker(served)) as made:
        made.hello()
        yield made


def refusal(call, *arguments, **fields):
    with pytest.raises(grpc.RpcError) as raised:
        call(*arguments, **fields)
    return raised.value.details()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"protocol_version": 0}, "upgrade the worker"),
        (
            {"protocol_version": 99},
            "speaks protocol version 99 and the coordinator version 1; upgrade the coord",
        ),
        ({"store_id": "another"}, "serves another store"),
        ({"worker_id": "local"}, 'the worker id "local" is reserved'),
        ({"worker_id": "two\nlines"}, "1 to 255 printable characters"),
        ({"instance": "../../elsewhere"}, "needs a random instance"),
    ],
)
def test_a_bad_hello_is_refused_with_its_reason(stranger, fields, message):
    assert message in refusal(stranger.hello, **fields)


def test_an_id_or_an_instance_in_use_is_refused_and_its_owner_carries_on(raw, stranger):
    assert f'"{raw.name}" is already connected' in refusal(stranger.hello, worker_id=raw.name)
    assert "belongs to another worker" in refusal(stranger.hello, instance=raw.instance)
    assert raw.report(raw.take_task(), pb.SUCCEEDED) == []


def test_a_worker_can_touch_only_its_own_attempts(raw, stranger):
    task = raw.take_task()

    [stop] = stranger.hello(held=[task.attempt_id]).stops
    stranger.heartbeat(declined=[task.attempt_id])
    stranger.heartbeat(leaving=True)
    wait_for(lambda: stranger.name not in raw.site.workers())

    assert (stop.attempt_id, stop.fenced) == (task.attempt_id, True)
    assert stranger.report(task, pb.SUCCEEDED) == [task.attempt_id]
    assert stranger.ship(task, b"not mine").refused
    child = pb.ChildRequest(instance=stranger.instance, parent_attempt_id=task.attempt_id, dag=raw.name)
    handle = pb.ChildHandle(instance=stranger.instance, parent_attempt_id=task.attempt_id, attempt_id=1)
    stub = stranger.stub
    for call, request in ((stub.StartChild, child), (stub.AwaitChild, handle), (stub.StopChild, handle)):
        assert refusal(call, request) == "the parent run is not running on this worker"
    assert (raw.attempt(task).state, raw.attempt(task).worker_id, raw.log(task)) == ("running", raw.name, b"")


def test_no_name_that_a_worker_sends_chooses_a_path(raw):
    task, root = raw.take_task(), raw.site.root
    names = ["../../../../escaped", f"{root}/escaped", "..", ".", "", "a/b", "a_b", "é" * 1000]

    for name in names:
        assert raw.ship(
            task, f"<{name}>".encode(), name, dag_name="../escaped", dag_run_id="../escaped"
        ).stored

    assert [raw.log(task, name) for name in names] == [f"<{name}>".encode() for name in names]
    own = raw.site.home / "logs" / raw.name / task.run_id / f"attempt-1-{task.attempt_id}"
    assert {path.parent for path in root.rglob("*escaped*")} <= {own}
    assert raw.ship(task, b"x", "nul\0").refused
    assert raw.ship(task, b"x", "\N{SNOWMAN}" * 1000).refused
    assert raw.ship(task, b"x", stream_type=7).refused


def test_a_repeated_chunk_is_stored_once_and_one_after_a_gap_not_at_all(raw):
    task = raw.take_task()
    sent = [(0, b"abc"), (0, b"abc"), (1, b"bcde"), (9, b"late"), (2**64 - 1, b"far"), (5, b"f")]
    assert [raw.ship(task, data, offset=offset).stored for offset, data in sent] == [3, 3, 5, 5, 5, 6]
    assert raw.log(task) == b"abcdef"


def test_an_old_status_never_replaces_a_newer_or_a_final_one(raw):
    task = raw.take_task()
    raw.report(task, pb.RUNNING, sequence=5)
    raw.report(task, pb.SUCCEEDED, sequence=4)
    raw.report(task, pb.QUEUED, sequence=6)
    assert raw.attempt(task).state == "running"
    raw.report(task, pb.FAILED, sequence=7, error="with a \0 in it")
    raw.report(task, pb.SUCCEEDED, sequence=2**64 - 1)
    assert (raw.attempt(task).state, raw.attempt(task).error) == ("failed", "with a  in it")


def test_a_declined_task_is_offered_again(raw):
    task = raw.take_task()
    raw.heartbeat(declined=[task.attempt_id])
    assert raw.next_task() == task


def test_a_hello_that_its_worker_gave_up_on_requeues_nothing(raw):
    """A frozen coordinator reads such a hello when it thaws. It says nothing of tasks taken since."""
    task = raw.take_task()
    assigned = raw.attempt(task)

    raw.hello(held=[])

    assert raw.attempt(task) == assigned
    assert list(raw.hello(held=[task.attempt_id]).stops) == []
    raw.heartbeat()
    assert raw.take_task().attempt_id != task.attempt_id
    assert raw.attempt(task) == assigned


def test_a_confirmed_hello_requeues_what_never_started_and_fails_what_did(raw):
    unheard, started = raw.take_task(), raw.take_task()
    raw.report(started, pb.RUNNING)

    raw.hello(held=[])
    raw.heartbeat()

    assert raw.next_task() == unheard
    assert raw.attempt(started).error == f"worker {raw.name} lost track of the run"


def test_a_long_refusal_in_any_script_fits_into_the_headers_of_grpc():
    said = _details(InvalidError("\U0001f600" * 5000 + "\udcff"))
    assert said.startswith("\U0001f600" * 100)
    assert len(quote(said)) < 7 << 10


def test_the_standard_health_check_is_served(stranger):
    stub, request = health_pb2_grpc.HealthStub(stranger.channel), health_pb2.HealthCheckRequest()
    assert stub.Check(request).status == health_pb2.HealthCheckResponse.SERVING
    assert refusal(lambda: next(stub.Watch(request))) == "use Check"
