"""The commands that retry and stop runs, one or many, and that set a step's result."""

import sys
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from dagu_cli import output, run_filters
from dagu_cli.json_records import run_record
from dagu_cli.options import DagArgument, RunIdOption, argument, command, option, run_id_option
from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.operations import control, dags, system
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.search import Filter

if TYPE_CHECKING:
    from dagu_coordinator.operations.bulk import Verb

All = Annotated[
    bool, option("--all", help="Every run that matches the filters, which are those of `history`.")
]
Yes = Annotated[bool, option("--yes", "-y", help="With --all: do not ask.")]
DryRun = Annotated[bool, option("--dry-run", help="Show what would be done.")]
Note = Annotated[str, option("--note", metavar="TEXT", help="Why. It is kept with the run.")]
_RUNS = {"DAG": "name", "RUN ID": "dagRunId", "STATUS": "status", "QUEUED": "queuedAt", "ERROR": "error"}


@command(Config.dags_dir)
def retry(
    installation: Installation,
    dag: DagArgument = "",
    run_id: RunIdOption = "",
    step: Annotated[str, option(metavar="NAME", help="Run only this step again.")] = "",
    downstream: Annotated[
        bool, option("--downstream", help="With --step: and all that depend on it.")
    ] = False,
    current: Annotated[
        bool, option("--current", help="Take the file as it is today, and run the steps that changed too.")
    ] = False,
    note: Note = "",
    dry_run: DryRun = False,
    all: All = False,
    yes: Yes = False,
    status: run_filters.StatusOption = None,
    trigger: run_filters.TriggerOption = None,
    labels: run_filters.LabelsOption = None,
    since: run_filters.SinceOption = "",
    until: run_filters.UntilOption = "",
    last: run_filters.LastOption = "",
) -> None:
    """Run a finished run again, keeping the steps that succeeded. It spends no automatic retry.

    With --all the runs are queued, behind all others. Example: dagu retry --all --status failed --last 2h
    """
    wanted = run_filters.wanted(installation, dag, status, trigger, labels, run_id, since, until, last)
    if _is_bulk(wanted, all):
        if step or downstream or current:
            raise typer.BadParameter("--step, --downstream and --current are for one run, and not for --all")
        _in_bulk(installation, "retry", wanted, note, yes=yes, dry_run=dry_run)
        return
    from dagu_cli.foreground import run_in_foreground
    from dagu_coordinator.operations import repair, warnings

    file = dags.find_to_run(installation, dag) if current else None
    planned = repair.plan(
        installation, dags.name_of(installation, dag), run_id, repair.Wish(step, downstream, file, note)
    )
    run = planned.run
    for warning in () if current else warnings.of_edits(installation, run):
        output.warn(warning)
    if dry_run:
        output.say(f"A retry of run {run.run_id} would run {output.counted(len(planned.steps), 'step')}.")
        sys.stdout.writelines(f"{output.printable(name)}\n" for name in planned.steps)
    else:
        run_in_foreground(installation, run.dag, run.run_id, partial(repair.retry, installation, planned))


@command(Config.dags_dir)
def stop(
    installation: Installation,
    dag: DagArgument = "",
    run_id: Annotated[
        str, run_id_option(help="The run. Default: all that run or, if none does, all that wait.")
    ] = "",
    note: Note = "",
    all: All = False,
    yes: Yes = False,
    dry_run: Annotated[bool, option("--dry-run", help="With --all: only list the runs.")] = False,
    status: run_filters.StatusOption = None,
    trigger: run_filters.TriggerOption = None,
    labels: run_filters.LabelsOption = None,
    since: run_filters.SinceOption = "",
    until: run_filters.UntilOption = "",
    last: run_filters.LastOption = "",
) -> None:
    """Stop a run wherever it is running. Stopping it again stops its handlers too."""
    wanted = run_filters.wanted(installation, dag, status, trigger, labels, run_id, since, until, last)
    if _is_bulk(wanted, all):
        _in_bulk(installation, "stop", wanted, note, yes=yes, dry_run=dry_run)
        return
    if dry_run:
        raise typer.BadParameter("--dry-run needs --all")
    name, reason = (
        dags.name_of(installation, dag),
        ": ".join(filter(None, (control.ON_REQUEST, shorten(note, 1000)))),
    )
    stopped = control.stop(installation, name, run_id, reason)
    for attempt in stopped:
        if attempt.state.finished:
            output.say(f"Called off the retry of run {attempt.run_id}")
        elif attempt.state is State.RUNNING:
            output.say(f"Stopping run {attempt.run_id}")
        else:
            output.say(f"Aborted {attempt.state} run {attempt.run_id}")
    if not stopped:
        output.say(f"{output.printable(name)} is not running.")


@command(Config.dags_dir)
def mark(
    installation: Installation,
    dag: DagArgument,
    result: Annotated[str, argument("RESULT", "succeeded or failed.")],
    run_id: Annotated[str, run_id_option(help="The run.")],
    step: Annotated[str, option(metavar="NAME", help="The step.")],
    outputs: Annotated[
        list[str] | None, option("--output", metavar="NAME=VALUE", help="An output that later steps read.")
    ] = None,
    note: Note = "",
) -> None:
    """Set the result of a step of a finished run, as a new attempt. A retry then goes on from there."""
    from dagu_coordinator.operations import repair

    if not run_id:  # As from an unset variable. It would mean the newest run.
        raise typer.BadParameter("it must not be empty", param_hint="--run-id")
    if result not in (State.SUCCEEDED, State.FAILED):
        raise typer.BadParameter(f'"{shorten(result, 60)}" is not succeeded or failed', param_hint="RESULT")
    for text in (each for each in outputs or () if "=" not in each):
        raise InvalidError(f'--output takes NAME=VALUE, not "{shorten(text, 80)}"')
    values = dict(each.partition("=")[::2] for each in outputs or ())
    run = repair.mark(
        installation, dags.name_of(installation, dag), run_id, step, State(result), values, note
    )
    outcome = ": ".join(filter(None, (run.state.replace("_", " "), run.error)))
    output.say(output.printable(f"Marked, as attempt {run.number}. Run {run.run_id} is now {outcome}"))


def _is_bulk(wanted: Filter, all: bool) -> bool:
    if not all and (wanted.states or wanted.triggers or wanted.labels or wanted.since or wanted.until):
        raise typer.BadParameter("a filter needs --all")
    if not all and not wanted.dag:
        raise typer.BadParameter("name a DAG, or give --all")
    return all


def _in_bulk(
    installation: Installation, verb: "Verb", wanted: Filter, note: str, *, yes: bool, dry_run: bool
) -> None:
    from dagu_coordinator.operations import bulk

    if not (chosen := bulk.matching(installation, verb, wanted)):
        output.say(f"There is no such run to {verb}.")
        return
    total = (
        f"{output.counted(len(chosen), 'run')} of {output.counted(len({each.dag for each in chosen}), 'DAG')}"
    )
    if dry_run:
        output.print_columns(map(run_record, chosen), _RUNS)
        output.say(f"This would {verb} {total}.")
        return
    if not yes and not sys.stdin.isatty():
        raise typer.BadParameter(
            f"this would {verb} {total}; pass --yes to go ahead, or --dry-run to list them"
        )
    if not yes:
        typer.confirm(f"{verb.capitalize()} {total}?", abort=True, err=True)
    done = bulk.act(installation, verb, chosen, note)
    moved = f"; {len(chosen) - done:,} had moved on meanwhile" if done < len(chosen) else ""
    output.say(
        f"{'Queued a retry of' if verb == 'retry' else 'Stopped'} {output.counted(done, 'run')}{moved}."
    )
    if verb == "retry" and not system.has_scheduler(installation):
        output.say("No scheduler is running: they wait until one is.")
