"""Commands that list runs and workers, and print logs."""

from enum import StrEnum
from typing import Annotated

import typer

from dagu_cli import output
from dagu_cli.options import (
    AttemptOption,
    DagArgument,
    Format,
    FormatOption,
    OptionalDag,
    RunIdOption,
    command,
    parse_time,
)
from dagu_cli.output import elapsed, instant
from dagu_cli.records import CSV_COLUMNS, run_record, worker_record
from dagu_common import clock
from dagu_common.config import Config
from dagu_common.errors import NotFoundError
from dagu_common.states import State, Trigger
from dagu_coordinator.installation import Installation
from dagu_coordinator.logs import STREAMS
from dagu_coordinator.operations import dags, system
from dagu_coordinator.operations import history as runs

_STATE_ALIASES = {
    "success": "succeeded",
    "failure": "failed",
    **dict.fromkeys(("cancel", "canceled", "cancelled"), "aborted"),
}


class HistoryFormat(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


@command(Config.dags_dir)
def history(
    installation: Installation,
    dag: OptionalDag = "",
    status: Annotated[
        str, typer.Option(help="Only these statuses, separated by commas.", show_default=False)
    ] = "",
    trigger: Annotated[
        Trigger | None, typer.Option(help="Only runs started this way.", show_default=False)
    ] = None,
    labels: Annotated[
        str,
        typer.Option("--labels", "--tags", help="Only runs with all of these labels.", show_default=False),
    ] = "",
    run_id: Annotated[
        str, typer.Option("--run-id", "-r", help="Only runs whose id contains this.", show_default=False)
    ] = "",
    since: Annotated[
        str,
        typer.Option("--from", help="Only runs created at or after this date or time.", show_default=False),
    ] = "",
    until: Annotated[
        str, typer.Option("--to", help="Only runs created up to this date or time.", show_default=False)
    ] = "",
    last: Annotated[
        str, typer.Option(help="Only runs of the last 24h, 7d and so on.", show_default=False)
    ] = "",
    limit: Annotated[
        int, typer.Option("--limit", "-l", min=1, max=10_000_000, help="The most runs to list.")
    ] = 100,
    format: Annotated[
        HistoryFormat, typer.Option("--format", "-f", help="How to print the result.")
    ] = HistoryFormat.TABLE,
) -> None:
    """List runs, newest first."""
    if last and (since or until):
        raise typer.BadParameter("--last cannot be used with --from or --to")
    try:
        states = [State(_STATE_ALIASES.get(word, word)) for word in status.lower().replace(",", " ").split()]
        start = clock.now() - clock.parse_duration(last) if last else None
    except ValueError as error:
        raise typer.BadParameter(
            f"{error}".replace("is not a valid State", f"is not one of {', '.join(State)}")
        ) from None
    try:
        name = dags.name_of(installation, dag) if dag else ""
    except NotFoundError:
        name = dag
    wanted = runs.Filter(
        dag=name,
        states=states,
        triggers=[trigger] if trigger else [],
        labels=[label for label in labels.split(",") if label],
        run_id=run_id,
        since=parse_time(since, "--from", installation.config) if since else start,
        until=parse_time(until, "--to", installation.config, end=True) if until else None,
    )
    found = runs.search(installation, wanted, limit)
    if format is HistoryFormat.JSON:
        output.print_json([run_record(run) for run in found])
    elif format is HistoryFormat.CSV:
        output.print_csv([run_record(run) for run in found], CSV_COLUMNS)
    else:
        rows = (
            (
                run.dag,
                run.run_id,
                run.state,
                run.trigger_type,
                instant(run.started_at),
                elapsed(run.started_at, run.finished_at),
                run.number,
                run.worker_id,
                run.error,
            )
            for run in found
        )
        output.print_table(
            ("DAG", "RUN ID", "STATUS", "TRIGGER", "STARTED", "DURATION", "ATTEMPT", "WORKER", "ERROR"),
            rows,
            "No runs.",
        )


@command(Config.dags_dir)
def logs(
    installation: Installation,
    dag: DagArgument,
    run_id: RunIdOption = "",
    step: Annotated[
        str,
        typer.Option(
            "--step", "-s", help="Print exactly the bytes that this step wrote.", show_default=False
        ),
    ] = "",
    stderr: Annotated[bool, typer.Option("--stderr", help="Print stderr only.")] = False,
    attempt: AttemptOption = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Keep printing until the attempt ends.")
    ] = False,
) -> None:
    """Print what a run's steps wrote."""
    from dagu_cli.follow import print_logs

    found = runs.details(installation, dags.name_of(installation, dag), run_id, attempt)
    streams = STREAMS[1:] if stderr else STREAMS[:1] if step else STREAMS
    print_logs(
        installation, found, step and runs.step_named(installation, found, step), streams, follow=follow
    )


@command()
def ps(
    installation: Installation,
    dag: Annotated[str, typer.Option("--dag", "-d", help="Only this DAG's runs.", show_default=False)] = "",
    run_id: Annotated[
        str, typer.Option("--run-id", "-r", help="Only runs whose id contains this.", show_default=False)
    ] = "",
    format: FormatOption = Format.TABLE,
) -> None:
    """List running and queued runs, and why each queued one waits."""
    active = [
        (run, why) for run, why in system.active(installation, dag, limit=1_000_000) if run_id in run.run_id
    ]
    if format is Format.JSON:
        output.print_json([{**run_record(run), "waiting": why} for run, why in active])
    else:
        rows = (
            (
                run.dag,
                run.run_id,
                run.state,
                run.number,
                run.queue,
                run.worker_id,
                elapsed(run.started_at or run.queued_at, None),
                why,
            )
            for run, why in active
        )
        output.print_table(
            ("DAG", "RUN ID", "STATUS", "ATTEMPT", "QUEUE", "WORKER", "FOR", "WAITING"),
            rows,
            "Nothing is running or queued.",
        )


@command()
def workers(installation: Installation, format: FormatOption = Format.TABLE) -> None:
    """List the gRPC workers, with their labels, load and last heartbeat."""
    remote = [each for each in system.overview(installation).workers if not each.local]
    if format is Format.JSON:
        output.print_json([worker_record(each) for each in remote])
    else:
        rows = (
            (
                each.id,
                each.status,
                f"{each.running}/{each.slots}",
                f"{clock.format_elapsed(each.silence)} ago",
                ",".join(map("=".join, sorted(each.labels.items()))),
            )
            for each in remote
        )
        output.print_table(("WORKER", "STATUS", "RUNS", "HEARTBEAT", "LABELS"), rows, "No workers.")
