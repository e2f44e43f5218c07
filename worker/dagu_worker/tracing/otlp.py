"""OTLP: spans as one request, over gRPC or HTTP. Only this module needs the extra.

The SDK's exporters are not used: each takes a thread, blocks, and reads settings of its own from the
environment.
"""

import asyncio
import os
import ssl
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import anyio.lowlevel  # noqa: F401 - httpx would import it later, on the event loop
import grpc
import httpx
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.common.v1.common_pb2 import AnyValue, InstrumentationScope, KeyValue
from opentelemetry.proto.resource.v1.resource_pb2 import Resource
from opentelemetry.proto.trace.v1 import trace_pb2

from dagu_common import VERSION
from dagu_common.errors import InvalidError, UnavailableError
from dagu_worker.steps.http.proxy_transport import ProxyTransport
from dagu_worker.steps.tls_client import client_context, root_cause
from dagu_worker.tracing.records import Attributes, Collector, Span

_EXPORT = "/opentelemetry.proto.collector.trace.v1.TraceService/Export"
_GRPC_OPTIONS = (("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1))
# The answers after which the protocol allows another try.
_PASSING_STATUSES = (429, 502, 503, 504)
_PASSING_CODES = ("CANCELLED", "DEADLINE_EXCEEDED", "ABORTED", "OUT_OF_RANGE", "UNAVAILABLE", "DATA_LOSS")


def encode(spans: Sequence[Span]) -> bytes:
    by_resource: defaultdict[Attributes, list[trace_pb2.Span]] = defaultdict(list)
    for span in spans:
        by_resource[span.resource].append(_span(span))
    request, scope = ExportTraceServiceRequest(), InstrumentationScope(name="dagu-py", version=VERSION)
    for resource, encoded in by_resource.items():
        group = request.resource_spans.add(resource=Resource(attributes=_attributes(resource)))
        group.scope_spans.add(scope=scope, spans=encoded)
    return request.SerializeToString()


def _span(span: Span) -> trace_pb2.Span:
    failure = trace_pb2.Status(code=trace_pb2.Status.STATUS_CODE_ERROR, message=span.error or "")
    return trace_pb2.Span(
        trace_id=bytes.fromhex(span.context.trace_id),
        span_id=bytes.fromhex(span.context.span_id),
        trace_state=span.context.state,
        parent_span_id=bytes.fromhex(span.parent_id),
        name=span.name,
        kind=trace_pb2.Span.SPAN_KIND_INTERNAL,
        start_time_unix_nano=span.started_ns,
        end_time_unix_nano=span.finished_ns,
        attributes=_attributes(span.attributes),
        status=trace_pb2.Status() if span.error is None else failure,
    )


def _attributes(attributes: Attributes) -> list[KeyValue]:
    return [
        KeyValue(
            key=key, value=AnyValue(string_value=each) if isinstance(each, str) else AnyValue(int_value=each)
        )
        for key, each in attributes
    ]


async def send(collector: Collector, request: bytes) -> None:
    """Raises UnavailableError if another try may succeed.

    No error quotes the answer, which may echo a header.
    """
    try:
        async with asyncio.timeout(collector.timeout):
            await (_over_http if collector.path else _over_grpc)(collector, request)
    except TimeoutError:
        raise UnavailableError(f"no answer within {collector.timeout:g}s") from None


async def _over_grpc(collector: Collector, request: bytes) -> None:
    target = f"dns:///{collector.address}"
    if collector.tls:
        credentials = grpc.ssl_channel_credentials(await asyncio.to_thread(_authorities))
        channel = grpc.aio.secure_channel(target, credentials, _GRPC_OPTIONS)
    else:
        channel = grpc.aio.insecure_channel(target, _GRPC_OPTIONS)
    try:
        async with channel:
            export: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(_EXPORT)
            await export(request, metadata=collector.headers)
    except grpc.aio.AioRpcError as error:
        code = error.code().name
        hint = '; if it has no TLS, set "insecure: true"' if collector.tls and code == "UNAVAILABLE" else ""
        raise (UnavailableError if code in _PASSING_CODES else InvalidError)(
            f"gRPC status {code}{hint}"
        ) from None


@cache
def _authorities() -> bytes | None:
    """Those that HTTP trusts. gRPC would use a list of its own."""
    path = ssl.get_default_verify_paths().cafile
    return Path(path).read_bytes() if path else None


async def _over_http(collector: Collector, request: bytes) -> None:
    url = f"{'https' if collector.tls else 'http'}://{collector.address}{collector.path}"
    headers = {
        "user-agent": f"dagu-py/{VERSION}",
        **dict(collector.headers),
        "content-type": "application/x-protobuf",
    }
    try:
        async with (
            await asyncio.to_thread(_client, collector) as client,
            client.stream("POST", url, content=request, headers=headers) as response,
        ):
            status = response.status_code
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise UnavailableError(root_cause(error)) from None
    if not 200 <= status < 300:
        raise (UnavailableError if status in _PASSING_STATUSES else InvalidError)(f"HTTP status {status}")


def _client(collector: Collector) -> httpx.AsyncClient:
    tls = client_context("http", verify=collector.tls and collector.verify)
    return httpx.AsyncClient(transport=ProxyTransport(os.environ, tls), timeout=None)
