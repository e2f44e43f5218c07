"""Starting services, finding coordinators, and /health."""

import asyncio
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import pytest

from dagu_common.config import load_config
from dagu_common.errors import InvalidError
from dagu_common.health import Health
from dagu_common.proto import worker_pb2 as pb
from dagu_common.proto.worker_pb2_grpc import CoordinatorServicer, add_CoordinatorServicer_to_server
from dagu_coordinator.service.duty_loop import repeat
from dagu_worker.link.grpc_connection import RemoteCoordinator
from tests.support.faults import health
from tests.support.gated import Gated
from tests.support.site import Site
from tests.support.waiting import free_port, wait_for


class FromTheFuture(CoordinatorServicer):
    """A coordinator of a later version, as far as a worker gets to know it."""

    def __init__(self, port):
        self.asked = 0
        self._server = grpc.server(ThreadPoolExecutor(1))
        add_CoordinatorServicer_to_server(self, self._server)
        self._server.add_insecure_port(f"127.0.0.1:{port}")
        self._server.start()

    def Identify(self, request, context):
        self.asked += 1
        return pb.Identity(store_id="future", protocol_version=99)

    def close(self):
        self._server.stop(0).wait()


def test_a_worker_waits_for_a_coordinator_and_both_report_their_health(site):
    dead, worker_port, coordinator_port = free_port(), free_port(), free_port()
    worker = site.worker(f"--worker.health-port={worker_port}", ports=[dead, site.grpc_port], connect=False)
    worker.wait_for_log("connection refused; is the coordinator running at this address?", times=2)
    idle = {"status": "healthy", "connected": False, "draining": False, "activeRuns": 0}
    assert health(worker_port) == (200, idle)

    site.coordinator(f"--coordinator.health-port={coordinator_port}", "--coordinator.advertise=dagu.test")

    worker.wait_for_log("Connected to coordinator")
    assert health(worker_port) == (200, idle | {"connected": True})
    assert health(coordinator_port) == (200, {"status": "healthy", "scheduler": "active"})
    assert f"dagu.test:{site.grpc_port}" in site.dagu("status").stdout
    [seen] = site.workers().values()
    assert (seen.id, seen.slots) == (f"{socket.gethostname()}@{worker.pid}", 100)


def test_a_worker_takes_its_settings_from_a_file_and_from_variables(site):
    site.coordinator()
    address, file = f"127.0.0.1:{site.grpc_port}", site.root / "worker.yaml"
    file.write_text(
        f"worker: {{id: filed, coordinators: ['{address}'], labels: {{gpu: 'true'}}, maxActiveRuns: 7}}"
    )
    variables = {"ID": "told", "COORDINATORS": address, "LABELS": "gpu=true,region=us-east-1"}
    site.spawn("worker", f"--config={file}").wait_for_log("Connected to coordinator")
    told = site.spawn("worker", env={f"DAGU_WORKER_{name}": value for name, value in variables.items()})
    told.wait_for_log("Connected to coordinator")

    assert {each.id: (each.labels, each.slots) for each in site.workers().values()} == {
        "filed": ({"gpu": "true"}, 7),
        "told": ({"gpu": "true", "region": "us-east-1"}, 100),
    }


@pytest.mark.long
def test_one_worker_serves_two_stores_within_one_limit(site, tmp_path):
    with closing(Site(tmp_path / "other")) as other:
        here, there = Gated(site), Gated(other)
        site.coordinator()
        other.coordinator()
        worker = site.worker(
            "--worker.id=w", "--worker.max-active-runs=1", ports=[site.grpc_port, other.grpc_port]
        )
        worker.wait_for_log("Connected to coordinator", times=2)
        here.start()

        other.enqueue("gated", "r")
        wait_for(lambda: other.run("gated").waiting == "no free worker slot")
        assert there.executions() == []
        here.open()
        there.open()

        assert here.assert_ran_once_and_whole().attempt.id == there.assert_ran_once_and_whole().attempt.id


@pytest.mark.long
def test_a_worker_that_every_coordinator_refuses_exits_and_says_why(site):
    dag, port = Gated(site), free_port()
    site.coordinator()
    site.worker("--worker.id=same")
    dag.start()

    with closing(FromTheFuture(port)):
        twin = site.worker("--worker.id=same", connect=False)
        outdated = site.worker(ports=[port], connect=False)
        assert (twin.wait(), outdated.wait()) == (1, 1)

    assert 'a worker with the id "same" is already connected' in twin.log.splitlines()[-1]
    assert "the coordinator version 99; upgrade the worker" in outdated.log.splitlines()[-1]
    dag.open()
    dag.assert_ran_once_and_whole()


@pytest.mark.long
def test_an_address_that_refused_a_worker_for_long_is_still_tried(site):
    with closing(FromTheFuture(site.grpc_port)) as future:
        worker = site.worker(ports=[site.grpc_port, free_port()], connect=False)
        wait_for(lambda: future.asked > 20, what="more refusals than would end a worker with one address")
    site.coordinator()
    worker.wait_for_log("Connected to coordinator")


@pytest.mark.parametrize("address", ["127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:0", "127.0.0.1:65536"])
def test_an_address_that_is_not_host_and_port_is_refused(site, address):
    with pytest.raises(InvalidError, match="must be host:port"):
        RemoteCoordinator(address, load_config({}, site.env))


def test_a_busy_port_is_named(site):
    busy = free_port()
    with socket.create_server(("127.0.0.1", busy)):
        grpc_port = site.dagu("coordinator", f"--coordinator.port={busy}", exits=1)
        health_port = site.dagu(
            "worker",
            f"--worker.coordinators=127.0.0.1:{site.grpc_port}",
            f"--worker.health-port={busy}",
            exits=1,
        )
    assert f"cannot listen for workers on 127.0.0.1:{busy}: address already in use" in grpc_port.stderr
    assert f"cannot serve /health on 127.0.0.1:{busy}: the port is in use" in health_port.stderr
    assert list(site.tmp.iterdir()) == []


def test_a_directory_or_a_database_that_cannot_be_used_is_named(site):
    (site.root / "file").touch()
    start = ("coordinator", f"--coordinator.port={site.grpc_port}")
    for variable in ("DAGU_DATA_DIR", "DAGU_LOG_DIR"):
        said = site.dagu(*start, env={variable: f"{site.root}/file/below"}, exits=1).stderr
        assert f"{site.root}/file/below: Not a directory" in said
    nowhere = f"postgresql://dagu:hunter2@127.0.0.1:{free_port()}/dagu"
    said = site.dagu(*start, env={"DAGU_STORE_URL": nowhere}, exits=1).stderr
    assert "cannot use the store" in said and "refused" in said and "hunter2" not in said


def test_a_duty_that_fails_or_stalls_is_unhealthy_until_it_works_again(monkeypatch):
    monkeypatch.setattr("dagu_coordinator.service.duty_loop._PASS_SECONDS", 0.5)
    monkeypatch.setattr("dagu_coordinator.service.duty_loop._AFTER_FAULT_SECONDS", 0)

    async def scenario():
        state, outcomes = Health(), asyncio.Queue()

        async def once():
            if isinstance(outcome := await outcomes.get(), Exception):
                raise outcome
            return outcome

        async def until(problems):
            while state.problems() != problems:
                await asyncio.sleep(0.01)

        duty = asyncio.create_task(repeat("duty", once, state))
        await until({"duty": "stopped advancing"})
        outcomes.put_nowait(InvalidError("no good"))
        await until({"duty": "no good"})
        outcomes.put_nowait(3600)
        await until({})
        assert not duty.done()

    asyncio.run(asyncio.wait_for(scenario(), 60))
