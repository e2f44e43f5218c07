"""W3C trace context, as the variables that carry it to a step, a child or a `dagu start`."""

import re
from collections.abc import Mapping
from typing import NamedTuple

TRACEPARENT, TRACESTATE = "TRACEPARENT", "TRACESTATE"
# Versions after 00 may add fields.
_PARENT = re.compile(
    r"(?!ff|00.{53}-)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(?:-.*)?"
)
_STATE = re.compile(r"[ -~]{1,512}")


class TraceContext(NamedTuple):
    trace_id: str  # This and the next are in hex.
    span_id: str
    sampled: bool = True
    state: str = ""

    @property
    def traceparent(self) -> str:
        return f"00-{self.trace_id}-{self.span_id}-{self.sampled:02x}"


def read_context(variables: Mapping[str, str]) -> TraceContext | None:
    """What is malformed counts as absent, as the standard asks."""
    if not (parent := _PARENT.fullmatch(variables.get(TRACEPARENT, "").strip())):
        return None
    state = variables.get(TRACESTATE, "")
    return TraceContext(
        parent[1], parent[2], bool(int(parent[3], 16) & 1), state if _STATE.fullmatch(state) else ""
    )


def trace_variables(variables: Mapping[str, str]) -> dict[str, str]:
    """The trace context among them, fit to be stored with a run."""
    if not (context := read_context(variables)):
        return {}
    return {TRACEPARENT: context.traceparent} | ({TRACESTATE: context.state} if context.state else {})
