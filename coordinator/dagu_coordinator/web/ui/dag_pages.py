"""One DAG's pages: its recent runs, its schedule and its definition."""

import re
from typing import NamedTuple

from fastapi import Response

from dagu_common.clock import DAY
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.state_keys import Space
from dagu_common.protocol.states import State
from dagu_common.workflow.dag import MAX_PRIORITY, RunConfig
from dagu_coordinator.operations import history, scheduling, state, triggering, warnings
from dagu_coordinator.schedule.rules import RESTART, STOP, entry_label
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.slot_records import Reason
from dagu_coordinator.web.ui import duration_plot, graph_layout, highlight, param_form
from dagu_coordinator.web.ui.dag_index import Listed
from dagu_coordinator.web.ui.page_request import PageRequest

GRID_RUNS = 25
GRID_STEPS = 100
LATEST_RUNS = 6
PAST_SLOTS = 30
STATE_ENTRIES = 100


class Column(NamedTuple):
    run: Attempt
    steps: dict[str, pb.StepStatus]
    height: int  # Of its duration bar, as a percentage of the longest.


def grid(request: PageRequest) -> Response:
    listed, view = _subject(request)
    columns = _columns(history.recent_statuses(request.installation, view.name, GRID_RUNS), request.times.now)
    latest = [column.run for column in columns[::-1][:LATEST_RUNS]]
    steps = () if listed.file.error else listed.file.dag.steps
    # Steps that the file no longer has come last, so that older runs still show whole.
    names = [step.name for step in steps] + [name for column in columns[::-1] for name in column.steps]
    names = list(dict.fromkeys(names))
    return _render(
        request,
        "workflow_runs.html",
        listed,
        view,
        columns=columns,
        latest=latest,
        plot=duration_plot.plot_of(
            history.recent_results(request.installation, view.name, duration_plot.RUNS)
        ),
        waiting=history.waiting_reasons(request.installation, latest),
        step_names=names[:GRID_STEPS],
        more_steps=max(0, len(names) - GRID_STEPS),
        state_of=State.of,
        graph=graph_layout.lay_out({step.name: step.depends for step in steps}),
    )


def schedule(request: PageRequest) -> Response:
    listed, view = _subject(request, PAST_SLOTS)
    upcoming = sorted((at, entry.rule.label) for entry in view.entries for at in entry.upcoming)
    return _render(
        request,
        "workflow_schedule.html",
        listed,
        view,
        upcoming=upcoming[:5],
        calendar_notes=sorted((*note, each.rule.label) for each in view.entries for note in each.notes),
        transitions=scheduling.breaker_history(request.installation, view.name, 5)[1],
        meanings={reason.value: reason.meaning for reason in Reason},
        entry_label=entry_label,
        has_starts=any(entry.rule.key not in (STOP, RESTART) for entry in view.entries),
        yesterday=request.times.now - DAY,
    )


def definition(request: PageRequest) -> Response:
    listed, view = _subject(request)
    file = listed.file
    return _render(
        request,
        "workflow_definition.html",
        listed,
        view,
        lines=highlight.yaml_lines(file.definition.source) if file.definition else [],
        faulty={int(line) for line in re.findall(rf"(?m)^{re.escape(file.path)}:(\d+):", file.error)},
    )


def triggers(request: PageRequest) -> Response:
    listed, view = _subject(request)
    found = triggering.show(request.installation, listed.file, PAST_SLOTS)
    return _render(request, "workflow_triggers.html", listed, view, triggers=found)


def state_values(request: PageRequest) -> Response:
    listed, view = _subject(request)
    space, after = Space("dag", view.name), request.text("after")
    entries = state.entries(request.installation, space, "", after, STATE_ENTRIES, with_values=True)
    has_more = entries and state.entries(request.installation, space, "", entries[-1].key, 1)
    return _render(request, "workflow_state.html", listed, view, entries=entries, has_more=bool(has_more))


def start_form(request: PageRequest) -> Response:
    """The inside of the dialog that every Run button opens."""
    listed = request.index.find(request.path("reference"))
    dag = listed.file.dag
    return request.render(
        "start_form.html",
        listed=listed,
        fields=param_form.of(dag.params, listed.file.path),
        priority=dag.priority,
        max_priority=MAX_PRIORITY,
        locks=dag.run_config or RunConfig.model_construct(),
    )


def _subject(request: PageRequest, slots: int = 0) -> tuple[Listed, scheduling.ScheduleView]:
    listed = request.index.find(request.path("reference"))
    return listed, scheduling.show(request.installation, listed.file, slots=slots)


def _render(
    request: PageRequest, template: str, listed: Listed, view: scheduling.ScheduleView, **values: object
) -> Response:
    return request.render(
        template,
        listed=listed,
        view=view,
        dag=None if listed.file.error else listed.file.dag,
        is_overdue=warnings.is_overdue(request.installation, view.name),
        has_state=bool(state.entries(request.installation, Space("dag", view.name), "", "", 1)),
        next_run=scheduling.next_run(view.entries),
        active=history.count_active(request.installation, view.name),
        **values,
    )


def _columns(recent: list[tuple[Attempt, pb.DAGRunStatus]], now: int) -> list[Column]:
    durations = [max(0, (run.finished_at or now) - (run.started_at or now)) for run, _ in recent]
    longest = max(durations, default=0) or 1
    return [
        Column(
            run,
            {step.name: step for step in (*status.steps, *status.handlers)},
            max(6, 100 * duration // longest),
        )
        for (run, status), duration in zip(recent, durations, strict=True)
    ]
