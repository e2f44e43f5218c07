"""`dagu status`: one run, or the whole system."""

from typing import Any

import typer

from dagu_cli import output
from dagu_cli.json_records import run_record, step_record, worker_record
from dagu_cli.options import AttemptOption, DagArgument, Format, FormatOption, RunIdOption, command
from dagu_common.clock import format_elapsed
from dagu_common.config import Config
from dagu_common.errors import NotFoundError
from dagu_common.json_text import to_json
from dagu_common.protocol.states import State
from dagu_coordinator.operations import answers, dags, history, maintenance, spans, system, warnings
from dagu_coordinator.service.installation import Installation

Record = dict[str, Any]
_FIELDS = {
    "DAG": "name",
    "Run": "dagRunId",
    "Status": "status",
    "Waiting": "waiting",
    "Error": "error",
    "Note": "note",
    "Retry due": "retryAt",
    "Attempt": "attempt",
    "Trigger": "triggerType",
    "Started by": "startedBy",
    "Late to": "late",
    "Scheduled": "scheduledTime",
    "Started": "startedAt",
    "Finished": "finishedAt",
    "Duration": "duration",
    "Time": "spent",
    "Worker": "workerId",
    "Asked by": "actor",
    "Reason": "reason",
    "Priority": "shownPriority",
    "Key": "concurrencyKey",
    "Params": "params",
}
_STEPS = {
    "STEP": "name",
    "STATUS": "status",
    "DURATION": "duration",
    "RETRIES": "retries",
    "USED": "usage",
    "ERROR": "error",
}
_ATTEMPTS = {
    "ATTEMPT": "attempt",
    "CAUSE": "cause",
    "BY": "actor",
    "STATUS": "status",
    "WORKER": "workerId",
    "ERROR": "error",
}
_CHILDREN = {"STEP": "step", "CHILD": "name", "RUN ID": "dagRunId", "STATUS": "status", "PARAMS": "params"}
_QUEUES = {"QUEUE": "name", "LIMIT": "maxConcurrency", "RUNNING": "running", "QUEUED": "queued"}


@command(Config.dags_dir)
def status(
    installation: Installation,
    dag: DagArgument = "",
    run_id: RunIdOption = "",
    attempt: AttemptOption = None,
    format: FormatOption = Format.TABLE,
) -> None:
    """Show a DAG's latest run and its steps. Without a DAG, show the schedulers, workers and queues."""
    if not dag and (run_id or attempt):
        raise typer.BadParameter("--run-id and --attempt need a DAG")
    record = _run(installation, dag, run_id, attempt) if dag else _overview(system.overview(installation))
    if format is Format.JSON:
        output.print_json(record)
    elif dag:
        _print_run(record)
    else:
        _print_overview(record)


def _run(installation: Installation, dag: str, run_id: str, attempt: int | None) -> Record:
    name = dags.name_of(installation, dag)
    of_dag = warnings.of_dag(installation, name)
    try:
        found = history.details(installation, name, run_id, attempt)
    except NotFoundError:
        if run_id or attempt:
            raise
        lists = ("steps", "handlers", "attempts", "children", "questions")
        return {"name": name, "status": State.NOT_STARTED, "warnings": of_dag, **dict.fromkeys(lists, ())}
    children = history.children_of(installation, found.attempt)
    may_be_retried = found.attempt.number > 1 or found.attempt.state in (State.FAILED, State.ABORTED)
    edits = warnings.of_edits(installation, found.attempt) if may_be_retried else []
    return {
        **run_record(found.attempt),
        "waiting": found.waiting,
        "note": found.attempt.note,
        "time": spans.record_of(spans.of_run(installation, found)),
        "warnings": [*of_dag, *found.status.warnings, *edits],
        "steps": [step_record(step) for step in (*found.status.steps, *found.status.items)],
        "handlers": [step_record(step) for step in found.status.handlers],
        "attempts": [{**run_record(each), "cause": each.cause} for each in found.attempts],
        "questions": list(map(answers.record_of, found.questions)),
        "children": [{**run_record(each), "step": each.parent_step} for each in children],
    }


def _print_run(run: Record) -> None:
    spent = [f"{key[:-2]} {format_elapsed(ms)}" for key, ms in run.get("time", {}).items() if ms]
    shown = {**run, "spent": ", ".join(spent), "shownPriority": run.get("priority") or None}
    fields = [(label, shown.get(key)) for label, key in _FIELDS.items()]
    output.print_fields([*fields, *(("Warning", each) for each in run["warnings"])])
    _print_section([*run["steps"], *run["handlers"]], _STEPS)
    for question in run["questions"]:
        _print_question(question)
    _print_section(run["attempts"] if len(run["attempts"]) > 1 else [], _ATTEMPTS)
    _print_section(run["children"], _CHILDREN)


def _print_question(question: Record) -> None:
    answer = question.get("answer", {})
    given = (
        answer
        and f"{answer['kind'].replace('_', ' ')}{answer['by'] and ' by '}{answer['by']} at {answer['at']}"
    )
    print()
    output.print_fields(
        [
            (
                "Human task" if question["kind"] == "task" else "Approval",
                question["stepId"] or question["step"],
            ),
            ("Prompt", question["prompt"]),
            ("Form", ("form" in question and not answer and to_json(question["form"])) or ""),
            ("Takes", "" if answer else ", ".join(question["input"])),
            ("Required", "" if answer else ", ".join(question["required"])),
            ("Due", question["dueAt"]),
            ("Answer", given or "Waiting"),
            ("Reason", answer.get("reason")),
            ("Input", to_json(answer["inputs"]) if answer.get("inputs") else ""),
        ]
    )


def _overview(view: system.Overview) -> Record:
    return {
        "scheduler": "running" if any(each.active for each in view.schedulers) else "not running",
        "schedulers": [_scheduler(each) for each in view.schedulers],
        "catchup": view.catchup and system.catchup_counts(view.catchup),
        "backlog": view.backlog,
        "waiting": view.waiting,
        "pause": view.maintenance.pause and maintenance.record_of(view.maintenance.pause),
        "cordons": {name: maintenance.record_of(hold) for name, hold in view.maintenance.cordons.items()},
        "warnings": [each.message for each in view.troubles],
        "workers": [worker_record(each) for each in view.workers if not each.local],
        "queues": [_queue(each) for each in view.queues],
    }


def _scheduler(view: system.SchedulerView) -> Record:
    return {
        "host": view.host,
        "pid": view.pid,
        "address": view.address,
        "startedAt": output.instant(view.started_at),
        "role": "active" if view.active else "standby",
    }


def _queue(view: system.QueueView) -> Record:
    return {
        "name": view.name,
        "maxConcurrency": view.limit or None,
        "running": view.running,
        "queued": view.queued,
    }


def _print_overview(view: Record) -> None:
    state = view["scheduler"]
    if state == "running" and view["catchup"]:
        progress = "{dispatched}/{total} dispatched, {skipped} skipped".format_map(view["catchup"])
        state += f" (catch-up in progress: {progress})"
    print(f"Scheduler: {state}")
    for each in view["schedulers"]:
        serving = f", serving workers at {each['address']}" if each["address"] else ""
        print(f"  {each['role']:8} {each['host']} pid {each['pid']}{serving}")
    print(f"Workers: {sum(each['status'] != 'disconnected' for each in view['workers'])} connected")
    running = sum(queue["running"] for queue in view["queues"])
    queued = sum(queue["queued"] for queue in view["queues"])
    backlog = f", {output.counted(view['backlog'], 'slot')} in backlogs" if view["backlog"] else ""
    waiting = f", {view['waiting']} waiting" if view["waiting"] else ""
    print(f"Runs: {running} running, {queued} queued{waiting}{backlog}")
    if view["cordons"]:
        print(f"Cordoned: {output.printable(', '.join(view['cordons']))}")
    for warning in view["warnings"]:
        print(f"Warning: {output.printable(warning)}")
    _print_section(view["queues"], _QUEUES)


def _print_section(records: list[Record], columns: dict[str, str]) -> None:
    if records:
        print()
        output.print_columns(records, columns)
