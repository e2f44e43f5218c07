"""Collectors that ask for TLS and headers, or that refuse, hang or are not there."""

import asyncio
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import grpc
import pytest
import trustme

from dagu_common.protocol.trace_context import TraceContext
from dagu_worker.tracing import exporter
from dagu_worker.tracing.records import Collector, Span
from tests.support.waiting import free_port

PROTOCOLS = pytest.mark.parametrize("path", ["", "/v1/traces"], ids=["grpc", "http"])
SECRET = "secrets: [{name: TOKEN, provider: env, key: HOST_SECRET}]"


def traced(endpoint, keys="insecure: true"):
    return f"otel: {{enabled: true, endpoint: '{endpoint}', {keys}}}\nsteps: [{{run: 'true'}}]"


@pytest.fixture
def silent():
    """The address of a server that takes connections and never answers."""
    with socket.create_server(("127.0.0.1", 0), backlog=100) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture
def authority():
    return trustme.CA()


@pytest.fixture
def https(authority):
    """It notes each request's Authorization in `.seen`, and answers with `.statuses` and then 200."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            server.seen.append(self.headers["Authorization"])
            self.send_response_only(server.statuses.pop(0) if server.statuses else 200)
            self.end_headers()

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.seen, server.statuses, server.endpoint = (
            [],
            [],
            f"https://127.0.0.1:{server.server_port}/v1/traces",
        )
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


@pytest.fixture
def grpcs(authority):
    def export(_, context):
        server.seen.append(dict(context.invocation_metadata())["authorization"])
        return b""

    server, certificate = grpc.server(ThreadPoolExecutor(1)), authority.issue_cert("127.0.0.1")
    methods = {"Export": grpc.unary_unary_rpc_method_handler(export)}
    service = "opentelemetry.proto.collector.trace.v1.TraceService"
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service, methods)])
    pair = certificate.private_key_pem.bytes(), certificate.cert_chain_pems[0].bytes()
    port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([pair]))
    server.seen, server.endpoint = [], f"127.0.0.1:{port}"
    server.start()
    yield server
    server.stop(0).wait()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["https", "grpcs"])
def test_headers_go_only_to_a_collector_whose_certificate_is_trusted(site, request, authority, kind):
    server, env = request.getfixturevalue(kind), {"HOST_SECRET": "s3cr3t\n"}
    site.write(
        "job", f"{SECRET}\n" + traced(server.endpoint, "headers: {Authorization: 'Bearer ${env.TOKEN}'}")
    )
    assert "Spans are being dropped" in site.dagu("start", "job", env=env).stderr
    assert server.seen == []
    authority.cert_pem.write_to_path(site.root / "ca.pem")
    trusting = site.dagu("start", "job", env=env | {"SSL_CERT_FILE": str(site.root / "ca.pem")})
    assert (set(server.seen), "dropped" in trusting.stderr) == ({"Bearer s3cr3t"}, False)


@pytest.mark.long
def test_a_busy_collector_is_tried_again_and_one_that_refuses_is_logged(run, https):
    https.statuses += [503, 401]
    run(traced(https.endpoint))
    run.site.local.wait_for_log("HTTP status 401")
    assert len(https.seen) == 2


@pytest.mark.long
@PROTOCOLS
def test_a_hanging_collector_holds_up_no_run_no_other_collector_and_no_shutdown(
    site, silent, collector, path
):
    site.write("stuck", traced(silent + path, "insecure: true, timeout: 1h"))
    site.write("fine", traced(collector.grpc))
    service = site.scheduler()
    assert [site.finished("stuck", site.enqueue("stuck")).attempt.state for _ in range(3)] == [
        "succeeded"
    ] * 3
    assert collector.trace_of(site.enqueue("fine"), 2)
    assert service.stop() == 0
    assert "did not take them within 3s" in service.log


@pytest.mark.long
@PROTOCOLS
def test_dagu_start_succeeds_and_warns_whatever_the_collector_does(site, silent, path):
    for address, timeout, reason in (
        (f"127.0.0.1:{free_port()}", "1h", "Connection refused" if path else "UNAVAILABLE"),
        (silent, "200ms", "no answer within 0.2s"),
        (silent, "1h", "did not take them within 3s"),
    ):
        site.write("job", traced(address + path, f"insecure: true, timeout: {timeout}"))
        assert reason in site.dagu("start", "job").stderr


def test_waiting_spans_are_bounded_for_each_collector_and_for_all(silent, caplog):
    span = Span("big", TraceContext("1" * 32, "1" * 16), "", 1, 2, (), None, (("a", "x" * 100_000),))
    first = Collector(silent, "", False, False, (), 1, silent)

    async def fill():
        spans, sizes = exporter.Exporter(None), []
        for number in range(10):
            for _ in range(100):
                spans.add(replace(first, headers=(("n", str(number)),)), span)
            sizes.append(spans.size)
        return sizes

    sizes = asyncio.run(fill())
    assert 0 <= exporter.MAX_COLLECTOR_BYTES - sizes[0] < span.size
    assert 0 <= exporter.MAX_BYTES - sizes[-1] < span.size
    assert caplog.messages == ["Spans are being dropped"]
