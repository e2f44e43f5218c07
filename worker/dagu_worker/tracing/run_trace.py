"""The spans of one attempt: its own, and one for each step and handler that starts."""

import os
import time
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from dagu_common import extras
from dagu_common.errors import DaguError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.trace_context import TraceContext, read_context
from dagu_common.text import shorten
from dagu_common.workflow.otel import Otel
from dagu_worker.steps.action import RunContext
from dagu_worker.tracing.exporter import Exporter
from dagu_worker.tracing.records import Attributes, Collector, Span
from dagu_worker.tracing.settings import collector_of, resource_of
from dagu_worker.values.environment import Environment

_MAX_TEXT_BYTES = 1024


class OpenSpan(NamedTuple):
    context: TraceContext
    parent_id: str
    started_ns: int


def begin_trace(run: RunContext, environment: Callable[[], Environment]) -> "RunTrace | None":
    """`environment` gives the run's, and is not called before a span ends."""
    otel = run.dag.otel
    if not otel or not otel.enabled:
        return None
    try:
        extras.require("otel", "tracing")
    except DaguError as error:
        run.warn(str(error))
        return None
    caller = read_context(run.task.variables)
    return None if caller and not caller.sampled else RunTrace(run, otel, environment, caller)


class RunTrace:
    def __init__(
        self, run: RunContext, otel: Otel, environment: Callable[[], Environment], caller: TraceContext | None
    ) -> None:
        self._run, self._otel, self._environment = run, otel, environment
        self._own = _below(caller or TraceContext(os.urandom(16).hex(), ""))
        self._open: set[str] = set()
        self._cut_off: list[tuple[OpenSpan, pb.StepStatus, int]] = []

    def begin_step(self, environment: Environment) -> OpenSpan:
        """A body step finds the span of its `foreach` in the variables that it has from that step."""
        outer = read_context(environment.scope.variables)
        span = _below(outer if outer and outer.span_id in self._open else self._own.context)
        self._open.add(span.context.span_id)
        return span

    def end_step(self, span: OpenSpan, status: pb.StepStatus) -> None:
        self._open.discard(span.context.span_id)
        if status.state == pb.ABORTED and span.parent_id == self._own.context.span_id:
            self._cut_off.append((span, status, time.time_ns()))  # The run has yet to say how it ended.
        else:
            self._send_step(span, status, time.time_ns())

    def end(self, state: pb.State, error: str) -> None:
        for each in self._cut_off:
            self._send_step(*each)
        task, name = self._run.task, self._run.dag.name
        attributes: dict[str, str | int] = {
            "dag.name": name,
            "dag.run_id": task.run_id,
            "dag.status": State.of(state).value,
            "dag.attempt": task.attempt,
        }
        if task.parent_run_id:
            attributes["dag.parent_run_id"] = task.parent_run_id
        self._send(
            self._own, f"DAG: {name}", attributes, error if state == pb.FAILED else None, time.time_ns()
        )

    def _send_step(self, span: OpenSpan, status: pb.StepStatus, now: int) -> None:
        attributes: dict[str, str | int] = {
            "step.name": status.name,
            "step.status": State.of(status.state).value,
        }
        if status.HasField("exit_code"):
            attributes["step.exit_code"] = status.exit_code
        if status.retries:
            attributes["step.retries"] = status.retries
        self._send(
            span, f"Step: {status.name}", attributes, status.error if status.state == pb.FAILED else None, now
        )

    def _send(
        self, span: OpenSpan, name: str, attributes: dict[str, str | int], error: str | None, now: int
    ) -> None:
        if not self._destination:
            return
        collector, resource = self._destination
        finished = Span(
            name=self._safe(name),
            context=span.context,
            parent_id=span.parent_id,
            started_ns=span.started_ns,
            finished_ns=max(now, span.started_ns),
            attributes=tuple(
                (key, self._safe(each) if isinstance(each, str) else each) for key, each in attributes.items()
            ),
            error=error and self._safe(error),
            resource=resource,
        )
        self._run.shared.get(Exporter).add(collector, finished)

    def _safe(self, text: str) -> str:
        return shorten(self._run.secrets.mask(text), _MAX_TEXT_BYTES)

    @cached_property
    def _destination(self) -> tuple[Collector, Attributes] | None:
        given = self._otel, self._environment(), self._run.secrets
        try:
            return collector_of(*given), resource_of(*given)
        except DaguError as error:
            self._run.warn(f"the run is not traced: {error}")
        except UnicodeError:  # JSON in a variable can spell half a character.
            self._run.warn('the run is not traced: a value in "otel" is not valid Unicode')
        return None


def _below(parent: TraceContext) -> OpenSpan:
    return OpenSpan(parent._replace(span_id=os.urandom(8).hex()), parent.span_id, time.time_ns())
