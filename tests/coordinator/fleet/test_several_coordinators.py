"""Coordinators that share a PostgreSQL store and no disk."""

import time
from contextlib import closing
from itertools import accumulate, pairwise

import pytest

from dagu_coordinator.store import lease
from tests.support.faults import freeze, health, thaw
from tests.support.gated import Gated
from tests.support.postgres import PASSWORD, Postgres
from tests.support.proxy import Proxy
from tests.support.site import Site
from tests.support.waiting import free_port, is_alive, wait_for

STALE = 8


def start_pair(site, *arguments):
    """Both start at once. Each has `.port`, `.health_port` and `.own`, the variables of its machine."""
    pair = []
    for name in "ab":
        port, health_port = free_port(), free_port()
        own = {"DAGU_DATA_DIR": f"{site.root}/{name}/data", "DAGU_LOG_DIR": f"{site.root}/{name}/logs"}
        ports = (f"--coordinator.port={port}", f"--coordinator.health-port={health_port}")
        pair.append(service := site.spawn("coordinator", *ports, *arguments, env=own))
        service.port, service.health_port, service.own = port, health_port, own
    for service in pair:
        service.wait_for_log("Scheduler is ")
    return pair


def serving(worker, pair):
    """The coordinator that the worker last connected to, and then the other."""
    last = worker.log.rpartition("Connected to coordinator")[2].splitlines()[0]
    return sorted(pair, key=lambda service: f":{service.port}" not in last)


def active_pid(site):
    return getattr(site.installation.store.read(lease.active), "pid", None)


@pytest.fixture
def site(tmp_path, postgres):
    with closing(Site(tmp_path, DAGU_STORE_URL=postgres.new_database())) as made:
        yield made


@pytest.fixture(scope="module")
def shared(tmp_path_factory, postgres):
    """Two coordinators that made their store together, each with a worker of its own."""
    with closing(Site(tmp_path_factory.mktemp("pair"), DAGU_STORE_URL=postgres.new_database())) as site:
        site.configure("queues: {config: [{name: narrow, max_concurrency: 3}]}")
        site.pair = start_pair(site)
        for name, service in zip("ab", site.pair, strict=True):
            site.worker(
                f"--worker.id={name}",
                f"--worker.labels=via={name}",
                "--worker.max-active-runs=2",
                ports=[service.port],
            )
        yield site


def test_first_starts_at_once_make_one_store_and_one_active_scheduler(shared):
    assert shared.installation.store.read(lambda tx: tx.value("SELECT count(*) FROM identity")) == 1
    roles = [health(service.health_port)[1]["scheduler"] for service in shared.pair]
    assert sorted(roles) == ["active", "standby"]


def test_a_queue_limit_holds_across_coordinators(shared):
    ledger, gate = shared.root / "ledger", shared.root / "gate"
    step = f"echo 1 >> {ledger}; until [ -e {gate} ]; do sleep 0.1; done; sleep 0.05; echo -1 >> {ledger}"
    shared.write("narrow", f"queue: narrow\nsteps: [{{run: '{step}'}}]")
    run_ids = [shared.enqueue("narrow") for _ in range(30)]
    wait_for(lambda: ledger.exists() and len(ledger.read_text().split()) >= 3)
    gate.touch()

    attempts = [shared.finished("narrow", run_id).attempt for run_id in run_ids]

    assert {(each.state, each.worker_id) for each in attempts} == {("succeeded", "a"), ("succeeded", "b")}
    assert max(accumulate(map(int, ledger.read_text().split()))) == 3
    assert all(first.started_at <= second.started_at for first, second in pairwise(attempts))


@pytest.mark.long
def test_a_run_is_read_and_stopped_from_the_machine_that_does_not_serve_it(shared):
    for name, elsewhere in zip("ab", reversed(shared.pair), strict=True):
        dag = Gated(shared, f"worker_selector: {{via: {name}}}", name)
        pid = dag.start()

        assert shared.dagu("logs", name, "--step", "work", env=elsewhere.own, text=False).stdout == dag.log()
        shared.dagu("stop", name, env=elsewhere.own)

        assert dag.finished().attempt.state == "aborted"
        assert not is_alive(pid)
    assert list(shared.root.rglob("*.stdout")) == []


@pytest.mark.long
def test_a_worker_moves_in_the_middle_of_a_run_and_the_scheduler_too(site):
    dag, pair = Gated(site), start_pair(site, "--scheduler.lock-stale-threshold=2s")
    worker = site.worker(ports=[service.port for service in pair])
    dag.start()
    first, second = serving(worker, pair)

    first.kill()
    dag.open()

    dag.assert_ran_once_and_whole()
    wait_for(lambda: active_pid(site) == second.pid)


@pytest.mark.long
def test_a_coordinator_frozen_with_the_write_lock_loses_it_and_its_worker_and_no_run(site):
    dag = Gated(site)
    pair = start_pair(site, f"--coordinator.stale-threshold={STALE}s", "--scheduler.lock-stale-threshold=3s")
    worker = site.worker(ports=[service.port for service in pair])
    dag.start()
    frozen, other = serving(worker, pair)
    waiting = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted AND database = "
    waiting += "(SELECT oid FROM pg_database WHERE datname = current_database())"

    with site.installation.store.driver.writing() as tx:  # Both queue up, so the frozen one gets it.
        wait_for(lambda: tx.value(waiting) == 2)
        freeze(frozen)
    dag.open()

    dag.assert_ran_once_and_whole()
    wait_for(lambda: active_pid(site) == other.pid)
    thaw(frozen)
    wait_for(lambda: health(frozen.health_port) == (200, {"status": "healthy", "scheduler": "standby"}))
    other.kill()
    site.enqueue("gated", "after")
    dag.open("after")
    dag.assert_ran_once_and_whole("after")


@pytest.mark.long
def test_a_coordinator_that_alone_loses_the_database_sends_its_worker_to_the_other(site, postgres):
    dag, other_port = Gated(site), free_port()
    with closing(Proxy(postgres.port)) as proxy:
        through_proxy = site.env["DAGU_STORE_URL"].replace(f":{postgres.port}/", f":{proxy.port}/")
        stranded = site.coordinator(env={"DAGU_STORE_URL": through_proxy})
        worker = site.worker(ports=[site.grpc_port, other_port])
        dag.start()
        other = site.coordinator(port=other_port)

        proxy.cut()

        other.wait_for_log("Worker connected")  # The step is quiet, so only heartbeats were failing.
        dag.open()
        dag.assert_ran_once_and_whole()
        assert (worker.stop(), stranded.stop()) == (0, 0)


@pytest.mark.long
def test_while_the_database_is_away_nobody_is_failed_and_then_all_goes_on(tmp_path):
    with closing(Postgres()) as database, closing(Site(tmp_path, DAGU_STORE_URL=database.url())) as site:
        dag = Gated(site, "max_active_runs: 2")
        pair = start_pair(site, f"--coordinator.stale-threshold={STALE}s")
        workers = [site.worker("--worker.max-active-runs=1", ports=[service.port]) for service in pair]
        dag.start("ends-meanwhile")
        dag.start("goes-on")
        site.enqueue("gated", "queued")

        database.stop(crash=True)
        for service in pair:
            wait_for(lambda service=service: "cannot use the store" in str(health(service.health_port)))
            assert health(service.health_port)[0] == 503
        dag.run_to_end("ends-meanwhile")
        time.sleep(STALE + 2)
        database.start()

        for service in pair:
            wait_for(lambda service=service: health(service.health_port)[0] == 200)
        with closing(Site(tmp_path / "fresh", DAGU_STORE_URL=database.url())) as dag.site:
            for run_id in ("ends-meanwhile", "queued", "goes-on"):
                dag.open(run_id)
                dag.assert_ran_once_and_whole(run_id)
        assert not any("unresponsive" in service.log or PASSWORD in service.log for service in pair)
        assert [worker.stop() for worker in workers] == [0, 0]


def test_behind_a_balancer_a_session_and_its_logs_may_reach_different_coordinators(shared):
    class Balancer(Proxy):
        def turn_to(self, port):
            self._target_port = port

    first, second = shared.pair
    dag = Gated(shared, "worker_selector: {via: balancer}", name="balanced")
    with closing(Balancer(first.port)) as balancer:
        worker = shared.worker("--worker.id=split", "--worker.labels=via=balancer", ports=[balancer.port])
        balancer.turn_to(second.port)  # The connection for logs is made with the first output.
        dag.start()
        dag.open()
        dag.assert_ran_once_and_whole()
        assert worker.stop() == 0
    assert 'worker_id="split"' not in second.log
