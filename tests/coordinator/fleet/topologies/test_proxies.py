"""Workers that reach their coordinators through nginx."""

import socket

import pytest

from tests.coordinator.fleet.topologies.parts import (
    CONNECTED,
    assert_a_large_log_arrives,
    assert_files_cross_both_ways,
    assert_large_outputs_cross_both_ways,
    documented,
    start_coordinator,
)
from tests.support.gated import Gated
from tests.support.nginx import Nginx, grpc_proxy
from tests.support.proxy import Proxy
from tests.support.waiting import is_alive

pytestmark = pytest.mark.long


def test_large_logs_statuses_and_tasks_pass_nginx_with_its_defaults(site, keep):
    site.coordinator()
    nginx = keep(grpc_proxy(site.root, site.grpc_port))
    worker = site.worker(ports=[nginx.port])

    assert_a_large_log_arrives(site)
    assert_large_outputs_cross_both_ways(site)
    assert_files_cross_both_ways(site)

    assert "too large" not in nginx.log.read_text()
    assert worker.log.count(CONNECTED) == 1
    assert worker.stop() == 0


def test_a_proxy_with_a_far_lower_limit_is_sent_smaller_messages(site, keep):
    site.coordinator()
    server = f"client_max_body_size 100k; location / {{ grpc_pass 127.0.0.1:{site.grpc_port}; }}"
    site.worker(ports=[keep(Nginx(site.root, server, listen="http2")).port])

    assert_files_cross_both_ways(site, megabytes=1)
    assert_large_outputs_cross_both_ways(site, megabytes=1)
    assert_a_large_log_arrives(site, megabytes=1)


def test_the_documented_balancer_may_give_each_call_to_another_coordinator(pg_site, keep):
    pair = [start_coordinator(pg_site) for _ in range(2)]
    settings = documented("Workers behind nginx")
    for number, service in enumerate(pair, 1):
        settings = settings.replace(f"10.0.0.{number}:50055", f"127.0.0.1:{service.port}")
    upstream, _, server = settings.partition("server {\n    listen 50055 http2;")
    calls = pg_site.root / "calls"
    logged = f"log_format calls '$uri $upstream_addr'; {upstream}"
    nginx = keep(Nginx(pg_site.root, f"access_log {calls} calls; {server.rstrip()[:-1]}", logged, "http2"))
    pg_site.worker(ports=[nginx.port])

    assert_a_large_log_arrives(pg_site)
    assert_large_outputs_cross_both_ways(pg_site)
    assert_files_cross_both_ways(pg_site)

    lines = calls.read_text().splitlines()
    for call in ("StreamLogs", "Upload", "Download", "PutBlob", "GetBlob"):
        assert len({line for line in lines if f"/{call} " in line}) == 2, call

    dag = Gated(pg_site)
    dag.start()
    next(service for service in pair if "Worker connected" in service.log).kill()
    dag.open()
    dag.assert_ran_once_and_whole()


class Vanishing(Proxy):
    def vanish(self):
        """Its open connections fall silent, and new ones are refused."""
        self.black_hole()
        self._listener.shutdown(socket.SHUT_RDWR)


def split(site, sessions, others):
    """A balancer with one choice that round robin can make. Each is a port, and the one to fall back on."""
    upstreams = "".join(
        f"upstream {name} {{ server 127.0.0.1:{first} max_fails=0; server 127.0.0.1:{second} backup; }}"
        for name, (first, second) in {"sessions": sessions, "others": others}.items()
    )
    server = "location ~ /Session$ { grpc_pass sessions; } location / { grpc_pass others; }"
    return Nginx(site.root, f"grpc_read_timeout 1h; {server}", upstreams, "http2")


def test_results_arrive_when_the_streams_fall_silent_and_the_session_does_not(pg_site, keep):
    dag, well = Gated(pg_site), start_coordinator(pg_site)
    vanishing = keep(Vanishing(start_coordinator(pg_site).port))
    balancer = keep(split(pg_site, (well.port, well.port), (vanishing.port, well.port)))
    pg_site.worker(ports=[balancer.port])
    dag.start()

    vanishing.vanish()
    dag.open()

    dag.assert_ran_once_and_whole()


def test_a_refusal_by_one_coordinator_of_a_balancer_ends_no_run(pg_site, keep):
    token = {"DAGU_PEER_TOKEN": "ours"}
    dag, well = Gated(pg_site), start_coordinator(pg_site, env=token)
    refusing = start_coordinator(pg_site, env={"DAGU_PEER_TOKEN": "another"})
    road = keep(Proxy(well.port))
    balancer = keep(split(pg_site, (road.port, refusing.port), (well.port, well.port)))
    worker = pg_site.worker(ports=[balancer.port], env=token)
    step = dag.start()

    road.cut()
    worker.wait_for_log("token")
    road.mend()
    worker.wait_for_log(CONNECTED, times=2)

    assert is_alive(step)
    dag.open()
    dag.assert_ran_once_and_whole()
