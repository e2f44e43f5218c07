"""`dagu status`: one run, or the whole system."""

import typer

from dagu_cli import output
from dagu_cli.options import (
    AttemptOption,
    Format,
    FormatOption,
    OptionalDag,
    RunIdOption,
    command,
)
from dagu_cli.output import counted, elapsed, instant
from dagu_cli.records import run_record, step_record, worker_record
from dagu_common.config import Config
from dagu_common.errors import NotFoundError
from dagu_common.param_text import format_params
from dagu_common.states import State
from dagu_common.status import all_steps
from dagu_coordinator.installation import Installation
from dagu_coordinator.operations import dags, system
from dagu_coordinator.operations import history as runs
from dagu_coordinator.store.records import Cause


@command(Config.dags_dir)
def status(
    installation: Installation,
    dag: OptionalDag = "",
    run_id: RunIdOption = "",
    attempt: AttemptOption = None,
    format: FormatOption = Format.TABLE,
) -> None:
    """Show a DAG's latest run and its steps. Without a DAG, show the schedulers, workers and queues."""
    if not dag:
        if run_id or attempt:
            raise typer.BadParameter("--run-id and --attempt need a DAG")
        return _print_overview(system.overview(installation), format)
    name = dags.name_of(installation, dag)
    try:
        found = runs.details(installation, name, run_id, attempt)
    except NotFoundError:
        if run_id or attempt:
            raise
        if format is Format.JSON:
            return output.print_json({"name": name, "status": State.NOT_STARTED.value, "steps": []})
        return output.print_fields([("DAG", name), ("Status", State.NOT_STARTED)])
    children = runs.children_of(installation, found.attempt)
    if format is Format.JSON:
        return output.print_json(
            {
                **run_record(found.attempt),
                "waiting": found.waiting,
                "note": found.attempt.note,
                "steps": [step_record(step) for step in (*found.status.steps, *found.status.items)],
                "handlers": [step_record(step) for step in found.status.handlers],
                "attempts": [{**run_record(each), "cause": each.cause.value} for each in found.attempts],
                "children": [{**run_record(each), "step": each.parent_step} for each in children],
            }
        )
    _print_run(found)
    if children:
        print()
        rows = (
            (each.parent_step, each.dag, each.run_id, each.state, format_params(each.param_values))
            for each in children
        )
        output.print_table(("STEP", "CHILD", "RUN ID", "STATUS", "PARAMS"), rows)
    return None


def _print_run(found: runs.Details) -> None:
    run = found.attempt
    output.print_fields(
        [
            ("DAG", run.dag),
            ("Run", run.run_id),
            ("Status", run.state),
            ("Waiting", found.waiting),
            ("Error", run.error),
            ("Note", run.note),
            ("Retry due", instant(run.retry_at)),
            ("Attempt", run.number),
            ("Trigger", run.trigger_type),
            ("Scheduled", instant(run.scheduled_at)),
            ("Started", instant(run.started_at)),
            ("Finished", instant(run.finished_at)),
            ("Duration", elapsed(run.started_at, run.finished_at)),
            ("Worker", run.worker_id),
            ("Params", format_params(run.param_values)),
        ]
    )
    if steps := list(all_steps(found.status)):
        print()
        rows = (
            (
                each.name,
                State.of(each.state),
                elapsed(each.started_at, each.finished_at),
                each.retries or "",
                each.error,
            )
            for each in steps
        )
        output.print_table(("STEP", "STATUS", "DURATION", "RETRIES", "ERROR"), rows)
    if len(found.attempts) > 1:
        print()
        causes = {
            Cause.FIRST: "first",
            Cause.AUTOMATIC: "automatic retry",
            Cause.MANUAL: "retry",
            Cause.HANDLERS: "handlers only",
        }
        attempts = (
            (
                each.number,
                causes[each.cause],
                each.state,
                instant(each.started_at),
                each.worker_id,
                each.error,
            )
            for each in found.attempts
        )
        output.print_table(("ATTEMPT", "KIND", "STATUS", "STARTED", "WORKER", "ERROR"), attempts)


def _print_overview(view: system.Overview, format: Format) -> None:
    running = any(each.active for each in view.schedulers)
    remote, catchup = [each for each in view.workers if not each.local], view.catchup
    if format is Format.JSON:
        return output.print_json(
            {
                "scheduler": "running" if running else "not running",
                "schedulers": [
                    {
                        "host": each.host,
                        "pid": each.pid,
                        "address": each.address,
                        "startedAt": instant(each.started_at),
                        "role": _role(each),
                    }
                    for each in view.schedulers
                ],
                "catchup": catchup
                and {"total": catchup.total, "dispatched": catchup.dispatched, "skipped": catchup.skipped},
                "backlog": view.backlog,
                "workers": [worker_record(each) for each in remote],
                "queues": [
                    {
                        "name": each.name,
                        "maxConcurrency": each.limit or None,
                        "running": each.running,
                        "queued": each.queued,
                    }
                    for each in view.queues
                ],
            }
        )
    progress = (
        f" (catch-up in progress: {catchup.dispatched}/{catchup.total} dispatched, {catchup.skipped} skipped)"
        if catchup
        else ""
    )
    print(f"Scheduler: {f'running{progress}' if running else 'not running'}")
    for each in view.schedulers:
        serving = f", serving workers at {each.address}" if each.address else ""
        print(f"  {_role(each):8} {each.host} pid {each.pid}{serving}")
    print(f"Workers: {sum(each.status != 'disconnected' for each in remote)} connected")
    backlog = f", {counted(view.backlog, 'slot')} in backlogs" if view.backlog else ""
    active, queued = sum(each.running for each in view.queues), sum(each.queued for each in view.queues)
    print(f"Runs: {active} running, {queued} queued{backlog}")
    if view.queues:
        print()
        output.print_table(
            ("QUEUE", "LIMIT", "RUNNING", "QUEUED"),
            ((each.name, each.limit or "", each.running, each.queued) for each in view.queues),
        )
    return None


def _role(scheduler: system.SchedulerView) -> str:
    return "active" if scheduler.active else "standby"
