"""Commands that list runs and workers, and print logs."""

from enum import StrEnum
from typing import Annotated, Any

from dagu_cli import options, output, run_filters
from dagu_cli.json_records import CSV_COLUMNS, run_record, worker_record
from dagu_cli.options import Format, FormatOption, command, format_option, option
from dagu_common import clock
from dagu_common.config import Config
from dagu_coordinator.operations import dags, system
from dagu_coordinator.operations import history as runs
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.logs import STREAMS

_RUN = {
    "DAG": "name",
    "RUN ID": "dagRunId",
    "STATUS": "status",
    "TRIGGER": "triggerType",
    "ATTEMPT": "attempt",
}
_HISTORY = {**_RUN, "STARTED": "startedAt", "DURATION": "duration", "WORKER": "workerId", "ERROR": "error"}
_ACTIVE = {**_RUN, "QUEUE": "queue", "WORKER": "workerId", "DURATION": "duration", "WAITING": "waiting"}


class HistoryFormat(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


@command(Config.dags_dir)
def history(
    installation: Installation,
    dag: options.DagArgument = "",
    status: run_filters.StatusOption = None,
    trigger: run_filters.TriggerOption = None,
    labels: run_filters.LabelsOption = None,
    run_id: run_filters.PartialRunId = "",
    since: run_filters.SinceOption = "",
    until: run_filters.UntilOption = "",
    last: run_filters.LastOption = "",
    limit: Annotated[
        int, option("--limit", "-l", min=1, max=10**7, metavar="N", help="The most runs. Default: 100.")
    ] = 100,
    format: Annotated[HistoryFormat, format_option(HistoryFormat)] = HistoryFormat.TABLE,
) -> None:
    """List the runs of one DAG or of all, newest first.

    Example: dagu history etl --status failed,aborted --last 7d
    """
    wanted = run_filters.wanted(installation, dag, status, trigger, labels, run_id, since, until, last)
    found = [run_record(run) for run in runs.search(installation, wanted, limit)]
    if format is HistoryFormat.JSON:
        output.print_json(found)
    elif format is HistoryFormat.CSV:
        output.print_csv(found, CSV_COLUMNS)
    else:
        output.print_columns(found, _with_late(_HISTORY, found), "No runs.")


def _with_late(columns: dict[str, str], found: list[dict[str, Any]]) -> dict[str, str]:
    *others, last = columns.items()
    return dict([*others, ("LATE TO", "late"), last]) if any(each["late"] for each in found) else columns


@command(Config.dags_dir)
def logs(
    installation: Installation,
    dag: options.DagArgument,
    run_id: options.RunIdOption = "",
    step: Annotated[
        str, option("--step", "-s", metavar="NAME", help="Print exactly the bytes that this step wrote.")
    ] = "",
    stderr: Annotated[bool, option("--stderr", help="Print stderr only.")] = False,
    attempt: options.AttemptOption = None,
    follow: Annotated[bool, option("--follow", "-f", help="Keep printing until the attempt ends.")] = False,
) -> None:
    """Print what a run's steps wrote."""
    from dagu_cli.follow import print_logs

    found = runs.details(installation, dags.name_of(installation, dag), run_id, attempt)
    step = step and runs.step_named(installation, found, step)
    usual = ["stdout"] if step else STREAMS
    print_logs(installation, found, step, ["stderr"] if stderr else usual, follow=follow)


@command()
def ps(
    installation: Installation,
    dag: Annotated[str, option("--dag", "-d", metavar="DAG", help="Only this DAG's runs.")] = "",
    run_id: run_filters.PartialRunId = "",
    format: FormatOption = Format.TABLE,
) -> None:
    """List running, queued and waiting runs, and what each waits for."""
    active = system.active(
        installation, dag and run_filters.name_or_as_given(installation, dag), limit=1_000_000
    )
    found = [{**run_record(run), "waiting": why} for run, why in active if run_id in run.run_id]
    if format is Format.JSON:
        output.print_json(found)
    else:
        output.print_columns(found, _ACTIVE, "Nothing is running or queued.")


@command()
def workers(installation: Installation, format: FormatOption = Format.TABLE) -> None:
    """List the gRPC workers, with their labels, load and last heartbeat.

    See also `dagu workers cordon`, `uncordon` and `drain`.
    """
    remote = [each for each in system.overview(installation).workers if not each.local]
    if format is Format.JSON:
        output.print_json([worker_record(each) for each in remote])
    else:
        headers = ("WORKER", "STATUS", "RUNS", "HEARTBEAT", "LABELS")
        output.print_table(headers, map(_worker_row, remote), "No workers.")


def _worker_row(worker: system.WorkerView) -> tuple[object, ...]:
    heard = f"{clock.format_elapsed(worker.silence)} ago"
    return (
        worker.id,
        worker.status + (", cordoned" if worker.cordon else ""),
        f"{worker.running}/{worker.slots}",
        heard,
        worker.labels,
    )
