"""Commands about slots that have passed: catch-up and backfill."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from dagu_cli import output
from dagu_cli.options import DagArgument, Format, FormatOption, command, option, parse_time
from dagu_cli.output import counted
from dagu_common.clock import format_duration, parse_duration, rfc3339
from dagu_common.config import Config
from dagu_common.protocol.states import State
from dagu_coordinator.operations import dags, history, system
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.slot_records import Decision, Hold, Skip

if TYPE_CHECKING:
    from dagu_common.workflow.dag import Dag
    from dagu_coordinator.operations.backfill import BackfillSlot


@command(Config.dags_dir)
def catchup(
    installation: Installation,
    dag: DagArgument,
    dry_run: Annotated[
        bool, option("--dry-run", help="Required: the scheduler itself does the catching up.")
    ] = False,
    window: Annotated[
        str, option(metavar="DURATION", help="Try this catchup_window in place of the DAG's own.")
    ] = "",
    format: FormatOption = Format.TABLE,
) -> None:
    """Preview what catch-up would dispatch if a scheduler started now."""
    from dagu_coordinator.operations import scheduling

    if not dry_run:
        raise typer.BadParameter(
            "pass --dry-run; the scheduler catches up by itself, and `dagu backfill` runs a range"
        )
    file = dags.find_to_run(installation, dag)
    try:
        tried = parse_duration(window) if window else file.dag.catchup_window
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--window") from None
    decisions = scheduling.preview_catchup(installation, file, tried)
    if format is Format.JSON:
        output.print_json(
            [{"scheduledTime": rfc3339(each.slot.at), "action": _action(each)} for each in decisions]
        )
    else:
        _print_preview(file.dag, tried, decisions)
    if not tried and any(isinstance(each, Skip) for each in decisions):
        output.say("Pass --window to see what a catchup_window would replay.")
    if tried and not scheduling.catches_up(installation):
        output.say("catchup_window has no effect because queues.enabled is false.")


def _print_preview(dag: "Dag", tried: int, decisions: list[Decision]) -> None:
    window = format_duration(tried) if tried else "none"
    print(f'Catch-up preview for "{dag.name}" (overlapPolicy: {dag.overlap_policy}, window: {window})\n')
    if decisions:
        rows = ((rfc3339(each.slot.at).ljust(23), _action(each)) for each in decisions)
        output.print_table(("Scheduled Time", "Action"), rows, indent="  ")
        print()
    print(f"{counted(sum(not isinstance(each, Skip) for each in decisions), 'run')} would be dispatched.")
    if dag.overlap_policy == "skip" and any(isinstance(each, Hold) for each in decisions):
        output.say("Under overlap_policy: skip, a slot is dropped if the run before it takes more than 60 s.")


def _action(decision: Decision) -> str:
    detail = "" if isinstance(decision, Hold) else decision.detail
    if not isinstance(decision, Skip):
        return f"dispatch ({detail})" if detail else "dispatch"
    stretch = f", {decision.slots:,} slots to {rfc3339(decision.last_at)}" if decision.slots > 1 else ""
    return f"skip ({decision.reason}{stretch}{detail and ': '}{detail})"


@command(Config.dags_dir)
def backfill(
    installation: Installation,
    dag: DagArgument,
    start: Annotated[str, option(metavar="TIME", help="The first date or time of the range.")],
    end: Annotated[str, option(metavar="TIME", help="The last date or time, which is included.")],
    rerun: Annotated[
        bool, option("--rerun", help="Also run slots that already ran, as a fresh attempt.")
    ] = False,
    dry_run: Annotated[bool, option("--dry-run", help="Only print what would be done.")] = False,
    wait: Annotated[
        bool, option("--wait", help="Show progress until the runs end. Exit 1 if any fails.")
    ] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Queue a run for each slot in a range, in order, behind the DAG's live runs.

    Example: dagu backfill etl --start 2026-03-01 --end 2026-03-07 --wait
    """
    from dagu_coordinator.operations import backfill as backfills
    from dagu_coordinator.operations.scheduling import zone_of

    file = dags.find_to_run(installation, dag)
    zone = zone_of(installation)
    first, last = parse_time(start, "--start", zone), parse_time(end, "--end", zone, end=True)
    planned = backfills.plan(installation, file, first, last, rerun=rerun)
    for warning in backfills.warnings_about(installation, file, planned):
        output.warn(warning)
    if dry_run:
        queued = [each.run_id for each in planned if each.action != "skip"]
    else:
        queued = backfills.submit(installation, file, planned)
    _print_plan(planned, format)
    verb = "would be queued" if dry_run else "queued"
    output.say(f"{counted(len(queued), 'run')} {verb}, {len(planned) - len(queued)} skipped.")
    if queued and not dry_run and not system.has_scheduler(installation):
        output.say("No scheduler is running: the runs wait until one is.")
    if wait and not dry_run:
        _wait_for(installation, file.name, queued)


def _print_plan(planned: list["BackfillSlot"], format: Format) -> None:
    records = []
    for each in planned:
        why = f"already {each.earlier}" if each.action == "skip" and each.earlier else each.note
        action = f"{each.action} ({why})" if why and format is Format.TABLE else each.action
        record = {"scheduledTime": rfc3339(each.slot.at), "dagRunId": each.run_id, "action": action}
        records.append(record | {"note": each.note} if each.note else record)
    if format is Format.JSON:
        output.print_json(records)
    else:
        output.print_columns(records, {"SLOT": "scheduledTime", "RUN ID": "dagRunId", "ACTION": "action"})


def _wait_for(installation: Installation, dag: str, run_ids: list[str]) -> None:
    ended: Counter[State] = Counter()
    for done, run_id in enumerate(run_ids, 1):
        state = history.final_state(installation, dag, run_id)
        ended[state] += 1
        output.say_marked(state, f"[{done}/{len(run_ids)}] {run_id}: {state}")
    totals = ", ".join(f"{number} {state}" for state, number in ended.items())
    output.say(f"Backfill finished: {totals or 'nothing to run'}.")
    raise typer.Exit(not all(state.successful for state in ended))
