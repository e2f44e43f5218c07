"""Commands about slots that have passed: catch-up and backfill."""

import sys
import time
from collections import Counter
from functools import partial
from typing import Annotated

import typer

from dagu_cli import output
from dagu_cli.options import DagArgument, Format, FormatOption, command, parse_time
from dagu_cli.output import counted
from dagu_common.clock import format_duration, rfc3339
from dagu_common.config import Config
from dagu_common.states import State
from dagu_coordinator.installation import Installation
from dagu_coordinator.operations import dags
from dagu_coordinator.schedule.slots import Dispatch, Hold, Skip
from dagu_coordinator.store import lease, records


@command(Config.dags_dir, Config.zone)
def catchup(
    installation: Installation,
    dag: DagArgument,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Required: the scheduler itself does the catching up.")
    ] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Preview what catch-up would dispatch if a scheduler started now."""
    from dagu_coordinator.operations import scheduling

    if not dry_run:
        raise typer.BadParameter(
            "pass --dry-run; the scheduler catches up by itself, and `dagu backfill` runs a range"
        )
    file = dags.find(installation, dag)
    loaded, decisions = file.valid()[1], scheduling.preview_catchup(installation, file)
    if format is Format.JSON:
        return output.print_json(
            [{"scheduledTime": rfc3339(each.slot.at), "action": _action(each)} for each in decisions]
        )
    window = format_duration(loaded.catchup_window) if loaded.catchup_window else "none"
    print(
        f'Catch-up preview for "{loaded.name}" (overlapPolicy: {loaded.overlap_policy}, window: {window})\n'
    )
    if decisions:
        output.print_table(
            ("Scheduled Time", "Action"),
            ((rfc3339(each.slot.at).ljust(23), _action(each)) for each in decisions),
            indent="  ",
        )
        print()
    print(f"{counted(sum(not isinstance(each, Skip) for each in decisions), 'run')} would be dispatched.")
    if loaded.overlap_policy == "skip" and any(isinstance(each, Hold) for each in decisions):
        output.say("Under overlap_policy: skip, a slot is dropped if the run before it takes more than 60 s.")
    if loaded.catchup_window and not installation.config.queues_enabled:
        output.say("catchup_window has no effect because queues.enabled is false.")
    return None


def _action(decision: Dispatch | Hold | Skip) -> str:
    if not isinstance(decision, Skip):
        return "dispatch"
    stretch = f", {decision.slots:,} slots to {rfc3339(decision.last_at)}" if decision.slots > 1 else ""
    return f"skip ({decision.reason}{stretch})"


@command(Config.dags_dir, Config.zone)
def backfill(
    installation: Installation,
    dag: DagArgument,
    start: Annotated[str, typer.Option(help="The first date or time of the range.")],
    end: Annotated[str, typer.Option(help="The last date or time of the range, which is included.")],
    rerun: Annotated[
        bool, typer.Option("--rerun", help="Also run slots that already ran, as a fresh attempt.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print what would be done.")] = False,
    wait: Annotated[
        bool, typer.Option("--wait", help="Show progress until the runs end. Exit 1 if any fails.")
    ] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Queue a run for each slot in a range, in order, behind the DAG's live runs."""
    from dagu_coordinator.operations import backfill as backfills

    config, file = installation.config, dags.find(installation, dag)
    planned = backfills.plan(
        installation,
        file,
        parse_time(start, "--start", config),
        parse_time(end, "--end", config, end=True),
        rerun=rerun,
    )
    queued = (
        [each.run_id for each in planned if each.action != "skip"]
        if dry_run
        else backfills.submit(installation, file, planned)
    )
    if format is Format.JSON:
        output.print_json(
            [
                {"scheduledTime": rfc3339(each.slot.at), "dagRunId": each.run_id, "action": each.action}
                for each in planned
            ]
        )
    else:
        rows = (
            (
                rfc3339(each.slot.at),
                each.run_id,
                each.action + (f" (already {each.earlier})" if each.action == "skip" else ""),
            )
            for each in planned
        )
        output.print_table(("SLOT", "RUN ID", "ACTION"), rows)
    verb = "would be queued" if dry_run else "queued"
    output.say(f"{counted(len(queued), 'run')} {verb}, {len(planned) - len(queued)} skipped.")
    if queued and not dry_run and not installation.store.read(lease.schedulers):
        output.say("No scheduler is running: the runs wait until one is.")
    if wait and not dry_run:
        _wait_for(installation, file.name, queued)


def _wait_for(installation: Installation, dag: str, run_ids: list[str]) -> None:
    ended: Counter[State] = Counter()
    for done, run_id in enumerate(run_ids, 1):
        while (
            run := installation.store.read(partial(records.latest, dag=dag, run_id=run_id))
        ) and run.active:
            time.sleep(0.1)
        ended[state := run.state if run else State.ABORTED] += 1
        output.say(output.marked(state, f"[{done}/{len(run_ids)}] {run_id}: {state}", sys.stderr))
    totals = ", ".join(f"{number} {state}" for state, number in ended.items())
    output.say(f"Backfill finished: {totals or 'nothing to run'}.")
    raise typer.Exit(not all(state.successful for state in ended))
