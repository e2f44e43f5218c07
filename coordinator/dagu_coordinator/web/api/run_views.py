"""Runs as the API shows them."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import cast
from urllib.parse import quote

from dagu_common.clock import rfc3339
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import usage_record
from dagu_common.workflow.param_text import format_params
from dagu_coordinator.operations import history, spans, step_reasons
from dagu_coordinator.operations.history import Details
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.questions import Asked
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.web.api import answer_views, responses
from dagu_coordinator.web.api.dag_views import step_view

_SHARED_NUMBERS = {
    State.NOT_STARTED: 0,
    State.RUNNING: 1,
    State.FAILED: 2,
    State.ABORTED: 3,
    State.SUCCEEDED: 4,
    State.PARTIALLY_SUCCEEDED: 6,
    State.WAITING: 7,
    State.REJECTED: 8,
}
RUN_NUMBERS = {**_SHARED_NUMBERS, State.QUEUED: 5}
STEP_NUMBERS = {**_SHARED_NUMBERS, State.QUEUED: 0, State.SKIPPED: 5, State.RETRYING: 9}


def instant(value: int | None) -> str:
    return rfc3339(value) if value else ""


def with_reasons(installation: Installation, runs: Sequence[Attempt]) -> list[responses.RunSummary]:
    waiting = history.waiting_reasons(installation, runs)
    return [summary(run, waiting.get(run.id, "")) for run in runs]


def summary(run: Attempt, waiting: str = "") -> responses.RunSummary:
    return {
        **_outcome(run),  # type: ignore[typeddict-item]  # mypy wants the optional keys too
        "name": run.dag,
        "dagRunId": run.run_id,
        "queuedAt": instant(run.queued_at),
        "scheduleTime": instant(run.scheduled_at),
        "scheduledTime": instant(run.scheduled_at),
        "triggerType": run.trigger_type.value,
        "params": format_params(run.param_values),
        "labels": run.label_list,
        "tags": run.label_list,
        "workerId": run.worker_id,
        "autoRetryCount": run.retries_used,
        "autoRetryLimit": run.retry_limit,
        "artifactsAvailable": bool(run.has_artifacts),
        "attempt": run.number,
        "queue": run.queue,
        "priority": -run.rank,
        "concurrencyKey": run.concurrency_key,
        "retryAt": instant(run.retry_at),
        "waitingReason": waiting,
        "startedBy": run.started_by,
        "late": run.late,
    }


def never_run(name: str) -> responses.RunDetails:
    """Dagu's clients expect a latest run even of a DAG that has none. Each field has its type's zero."""
    fields = responses.RunDetails.__annotations__
    blank = {key: fields[key]() for key in responses.RunDetails.__required_keys__}
    known = {"name": name, "statusLabel": State.NOT_STARTED.value, "triggerType": "unknown"}
    return cast(responses.RunDetails, blank | known)


def details(installation: Installation, found: Details) -> responses.RunDetails:
    run, status = found.attempt, found.status
    parent, root = history.ancestors(installation, run)
    path = f"/dag-runs/{quote(run.dag, safe='')}/{run.run_id}"
    steps = {step.name: step_view(step) for step in history.defined_steps(installation, run)}
    children, reasons = _children(installation, run), step_reasons.of(installation, found)
    asked: dict[str, list[Asked]] = defaultdict(list)
    for each in (each for each in found.questions if each.question.asked_in <= run.number):
        asked[each.question.step].append(each)

    def node(step: pb.StepStatus) -> responses.Node:
        defined = _as_asked(steps.get(step.name, {"name": step.name}), asked[step.name])
        shown = _node(step, defined, path, children.get(step.name, ()))
        if step.name in reasons:
            shown["waitingReason"] = reasons[step.name]
        return cast(responses.Node, {**shown, **answer_views.of_node(step, asked[step.name])})

    view = {
        **summary(run, found.waiting),
        "artifactsAvailable": bool(status.artifacts),
        "rootDAGRunName": root.dag,
        "rootDAGRunId": root.run_id,
        "log": f"{path}/log",
        "time": spans.record_of(spans.of_run(installation, found)),
        "nodes": [node(step) for step in status.steps or (pb.StepStatus(name=name) for name in steps)],
        "foreachNodes": [node(step) for step in status.items],
        "questions": [answer_views.question(each) for each in found.questions],
        "attempts": [
            {
                **_outcome(each),
                "attempt": each.number,
                "cause": each.cause.value,
                "workerId": each.worker_id,
                "actor": each.actor,
                "reason": each.reason,
            }
            for each in found.attempts
        ],
    }
    if status.warnings:
        view["warnings"] = list(status.warnings)
    if parent:
        view |= {"parentDAGRunName": parent.dag, "parentDAGRunId": parent.run_id}
    return cast(responses.RunDetails, view | {step.name: node(step) for step in status.handlers})


def sub_run(run: Attempt) -> responses.SubRun:
    params = format_params(run.param_values)
    return {**_outcome(run), "name": run.dag, "dagName": run.dag, "dagRunId": run.run_id, "params": params}


def _outcome(run: Attempt) -> responses.Outcome:
    return {
        "status": RUN_NUMBERS[run.state],
        "statusLabel": run.state.value,
        "startedAt": instant(run.started_at),
        "finishedAt": instant(run.finished_at),
        "error": run.error,
    }


def _children(installation: Installation, run: Attempt) -> Mapping[str, list[Attempt]]:
    by_step: dict[str, list[Attempt]] = {}
    for child in history.children_of(installation, run):
        by_step.setdefault(child.parent_step, []).append(child)
    return by_step


def _as_asked(step: responses.Step, own: Sequence[Asked]) -> responses.Step:
    """Once it has asked, with the references in its prompt resolved."""
    if not own:
        return step
    question = own[-1].question
    if not question.is_task:
        return {**step, "approval": {**step.get("approval", {}), "prompt": question.prompt}}
    form = {"form": json.loads(question.form)} if question.form else {}
    return {**step, "humanTask": {"prompt": question.prompt, **form}}


def _node(
    status: pb.StepStatus, step: responses.Step, path: str, children: Sequence[Attempt]
) -> responses.Node:
    log = f"{path}/steps/{quote(status.name, safe='')}/log"
    state = State.of(status.state)
    if state not in STEP_NUMBERS:
        state = State.NOT_STARTED
    node: responses.Node = {
        "step": step,
        "status": STEP_NUMBERS[state],
        "statusLabel": state.value,
        "startedAt": instant(status.started_at),
        "finishedAt": instant(status.finished_at),
        "error": status.error,
        "stdout": f"{log}?stream=stdout",
        "stderr": f"{log}?stream=stderr",
        "retryCount": status.retries,
        "doneCount": status.executions,
        "command": status.command,
        "queuedMs": status.queued_ms,
    }
    if status.HasField("exit_code"):
        node["exitCode"] = status.exit_code
    node.update(cast(responses.Node, usage_record(status)))
    if children:
        node["subRuns"] = [sub_run(child) for child in children]
    return node
