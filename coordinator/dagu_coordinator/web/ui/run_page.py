"""One run: its outcome, its steps, and the log that most likely explains it."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from fastapi import Response

from dagu_common.errors import ConflictError, NotFoundError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import describe_outcome, describe_usage, outputs_of, run_log
from dagu_common.text import shorten
from dagu_common.workflow.step import Step
from dagu_coordinator.operations import history, repair, spans, step_reasons, warnings
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.logs import STREAMS
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.web.ui import artifact_view, graph_layout, question_view
from dagu_coordinator.web.ui.page_request import PageRequest

MAX_STEPS = 300
MAX_CHILDREN = 100
_AFTER_RUNNING = 2**62


class StepRow(NamedTuple):
    status: pb.StepStatus
    kind: str  # step, item or handler

    @property
    def name(self) -> str:
        return self.status.name

    @property
    def state(self) -> State:
        return State.of(self.status.state)


class Timeline(NamedTuple):
    start: int
    end: int

    def bar(self, step: pb.StepStatus) -> tuple[float, float] | None:
        """Its left edge and width in percent. A step that an earlier attempt ran has none."""
        if not step.started_at or step.started_at < self.start:
            return None
        scale = 100 / max(1, self.end - self.start)
        left = min(98.0, (step.started_at - self.start) * scale)
        width = ((step.finished_at or self.end) - step.started_at) * scale
        return round(left, 2), round(min(100 - left, max(2.0, width)), 2)


def page(request: PageRequest) -> Response:
    installation = request.installation
    found = history.details(
        installation, request.path("name"), request.path("run_id"), request.number("attempt")
    )
    run, defined = found.attempt, history.defined_steps(installation, found.attempt)
    rows = _rows(found.status, defined)
    chosen = _chosen(rows, request.text("step"))
    sizes = {
        stream: installation.logs.size(found.log_key(chosen.name, stream)) if chosen else 0
        for stream in STREAMS
    }
    children, child_count = history.telling_children(installation, run, MAX_CHILDREN)
    may_be_retried = run.latest and not run.root and (run.number > 1 or run.state.finished)
    spent = spans.of_run(installation, found)
    return request.render(
        "run.html",
        spans=spent,
        spent=spans.totals(spent),
        to_retry=_steps_to_retry(installation, run),
        run=run,
        found=found,
        warnings=[*found.status.warnings, *(warnings.of_edits(installation, run) if may_be_retried else ())],
        listed=request.index.named(run.dag),
        kept={
            name: request.text(name) for name in ("step", "artifact", "question")
        },  # Choosing one leaves the others.
        pinned=request.number("attempt"),
        rows=_worth_showing(rows, chosen),
        by_name={row.name: row for row in rows},
        chosen=chosen,
        questions=question_view.view_of(request, found),
        reasons=step_reasons.of(installation, found),
        describe=describe_outcome,
        usage=describe_usage(chosen.status) if chosen else "",
        done=sum(row.kind == "step" and row.state.successful for row in rows),
        sizes=sizes,
        stream=request.choice("stream", STREAMS) or _telling_stream(chosen, sizes),
        timeline=_timeline(found.status, rows, request.times.now),
        graph=graph_layout.lay_out({step.name: step.depends for step in defined}),
        events=shorten(run_log(found.status), 100_000),
        outputs=[
            (value.name, shorten(value.data[:2000].decode(errors="replace"), 1000))
            for value in outputs_of(found.status)[:100]
        ],
        artifacts=artifact_view.view_of(request, found),
        parent=history.ancestors(installation, run)[0],
        children=children,
        child_count=child_count,
    )


def _steps_to_retry(installation: Installation, run: Attempt) -> list[str]:
    with suppress(ConflictError):  # It has been retried just now.
        if run.latest and run.finished_at and not run.root:
            return repair.plan(installation, run.dag, run.run_id, repair.Wish()).steps
    return []


def _rows(status: pb.DAGRunStatus, defined: Sequence[Step]) -> list[StepRow]:
    """Each `foreach` is followed by its items. An attempt that has not reported has only a definition."""
    steps = list(status.steps) or [pb.StepStatus(name=step.name) for step in defined]
    names = {step.name for step in steps}
    items: dict[str, list[StepRow]] = defaultdict(list)
    for item in status.items:
        prefixes = (item.name[:at] for at, character in enumerate(item.name) if character == "[")
        items[next((each for each in prefixes if each in names), "")].append(StepRow(item, "item"))
    handlers = [StepRow(handler, "handler") for handler in status.handlers]
    rows = [row for step in steps for row in (StepRow(step, "step"), *items[step.name])]
    return rows + items[""] + handlers


def _chosen(rows: list[StepRow], name: str) -> StepRow | None:
    if name:
        if not (named := [row for row in rows if row.name == name]):
            raise NotFoundError(f'this attempt has no step "{shorten(name, 200)}"')
        return named[0]
    return min(rows, key=_interest, default=None)


def _interest(row: StepRow) -> tuple[int, bool, int]:
    """What is running or waits; else what failed first, as later failures tend to follow; else the last."""
    status, is_handler = row.status, row.kind == "handler"
    if row.state in (State.RUNNING, State.RETRYING) and not is_handler:
        return 0, row.kind != "item", status.started_at
    if row.state in (State.WAITING, State.QUEUED):
        return 0, True, _AFTER_RUNNING
    if row.state in (State.FAILED, State.REJECTED):
        return 1, is_handler, status.finished_at - (row.kind == "item")
    if row.state is State.ABORTED and status.started_at:
        return 2, is_handler, status.started_at
    return 3 if status.started_at else 4, is_handler, -status.started_at


def _telling_stream(row: StepRow | None, sizes: dict[str, int]) -> str:
    failed = row is not None and row.state is State.FAILED
    return "stderr" if sizes["stderr"] and (failed or not sizes["stdout"]) else "stdout"


def _worth_showing(rows: list[StepRow], chosen: StepRow | None) -> list[StepRow]:
    """All of them or, of very many, those that matter most, still in their order."""
    ranked = sorted(rows, key=lambda row: (row is not chosen, _interest(row)[0], row.kind == "item"))
    kept = {id(row) for row in ranked[:MAX_STEPS]}
    return [row for row in rows if id(row) in kept]


def _timeline(status: pb.DAGRunStatus, rows: list[StepRow], now: int) -> Timeline:
    last = max((row.status.finished_at for row in rows), default=0)
    return Timeline(status.started_at or now, max(status.finished_at or now, last))
