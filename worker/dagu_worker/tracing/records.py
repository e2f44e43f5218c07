"""A finished span, and the collector that it is for."""

from dataclasses import dataclass

from dagu_common.protocol.trace_context import TraceContext

Attributes = tuple[tuple[str, str | int], ...]
_OVERHEAD_BYTES = 1024  # Of the objects around a span's texts.


@dataclass(frozen=True)
class Collector:
    address: str
    path: str  # Empty for gRPC.
    tls: bool
    verify: bool
    headers: tuple[tuple[str, str], ...]
    timeout: float  # Seconds for one request.
    label: str  # The address as it may be logged.


@dataclass(frozen=True)
class Span:
    name: str
    context: TraceContext
    parent_id: str
    started_ns: int
    finished_ns: int
    attributes: Attributes
    error: str | None  # Set if it failed.
    resource: Attributes

    @property
    def size(self) -> int:
        """About what it takes in memory. It takes less on the wire."""
        pairs = "".join(f"{name}{value}" for name, value in (*self.attributes, *self.resource))
        return _OVERHEAD_BYTES + len(f"{self.name}{self.error}{pairs}".encode())
