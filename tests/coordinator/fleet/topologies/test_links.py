"""A name with several addresses, and a slow link."""

import threading
import time

import pytest

from tests.coordinator.fleet.topologies.parts import (
    CONNECTED,
    SHORT,
    STALE,
    assert_files_cross_both_ways,
    assert_large_outputs_cross_both_ways,
    start_coordinator,
)
from tests.support.gated import Gated
from tests.support.proxy import Proxy
from tests.support.waiting import free_port

pytestmark = pytest.mark.long

READS_A_SECOND = 8  # Of 64 KiB at most, which makes half a megabyte.


class Turnstile(threading.Event):
    """A gate that all of a proxy's connections queue at, one read at a time."""

    def __init__(self):
        super().__init__()
        self._turns, self._free_at = threading.Lock(), 0.0
        self.set()

    def wait(self, timeout=None):
        with self._turns:
            turn = self._free_at = max(self._free_at, time.monotonic()) + 1 / READS_A_SECOND
        time.sleep(max(0, turn - time.monotonic()))
        return super().wait(timeout)


class SlowDownwards(Proxy):
    def __init__(self, target_port):
        super().__init__(target_port)
        self._down = Turnstile()


def test_a_task_that_takes_longer_than_a_lease_to_arrive_costs_no_session(site, keep):
    site.coordinator(SHORT)
    worker = site.worker(ports=[keep(SlowDownwards(site.grpc_port)).port])

    assert_large_outputs_cross_both_ways(site, megabytes=STALE // 2 + 1)

    assert worker.log.count(CONNECTED) == 1


def test_files_that_take_longer_than_a_lease_to_cross_each_way_cost_no_session(site, keep):
    site.coordinator(SHORT)
    slow = keep(SlowDownwards(site.grpc_port))
    slow._up = Turnstile()
    worker = site.worker(ports=[slow.port])

    assert_files_cross_both_ways(site, megabytes=STALE // 2 + 1)

    assert worker.log.count(CONNECTED) == 1


def test_a_worker_that_is_sent_away_tries_the_other_address_of_its_one_name(pg_site, postgres, keep):
    dag, port, roads = Gated(pg_site), free_port(), {}
    for host in ("127.0.0.1", "::1"):
        road = keep(Proxy(postgres.port))
        service = start_coordinator(pg_site, f"--coordinator.host={host}", database_through=road, port=port)
        roads[service] = road
    worker = pg_site.worker(f"--worker.coordinators=localhost:{port}")
    dag.start()
    first, second = sorted(roads, key=lambda service: "Worker connected" not in service.log)

    roads[first].cut()
    second.wait_for_log("Worker connected")
    roads[first].mend()
    roads[second].cut()
    first.wait_for_log("Worker connected", times=2)

    dag.open()
    dag.assert_ran_once_and_whole()
    assert worker.stop() == 0
