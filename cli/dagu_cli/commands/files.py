"""Commands about DAG files. None of them runs a step."""

import os
import sys
from collections.abc import Iterator
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dagu_cli import new_runs, output
from dagu_cli.options import (
    DagArgument,
    Format,
    FormatOption,
    NameOption,
    ParamsArgument,
    ParamsOption,
    argument,
    command,
    given_params,
    option,
    run_id_option,
)
from dagu_common.config import Config
from dagu_common.errors import NotFoundError
from dagu_common.protocol.states import State
from dagu_common.text import format_size
from dagu_common.workflow.param_text import format_params
from dagu_coordinator.operations import dags
from dagu_coordinator.operations.warnings import of_installation
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.catalog_state import Kind

if TYPE_CHECKING:
    from dagu_common.workflow.dag import Dag
    from dagu_common.workflow.step import Step
    from dagu_coordinator.catalog.dag_file import DagFile
    from dagu_coordinator.operations.dag_list import Standing

_LISTING = {
    "DAG": "name",
    "STATE": "state",
    "LAST STATUS": "lastStatus",
    "LAST RUN": "lastRunAt",
    "NEXT RUN": "nextRunAt",
    "GROUP": "group",
    "SCHEDULE": "schedule",
}


@command(Config.dags_dir)
def validate(
    installation: Installation,
    paths: Annotated[list[str], argument("PATH...", "DAG files, folders of them, or names.")],
    show_unresolved: Annotated[
        bool, option("--show-unresolved", help="Also list references whose value only a run can give.")
    ] = False,
) -> None:
    """Check DAG files. Clean ones print nothing, and a warning does not change the exit status."""
    from dagu_coordinator.operations.triggering import with_circles

    files = with_circles(installation, [file for path in paths for file in _files_at(installation, path)])
    here = os.path.join(os.getcwd(), "")
    for file in files:
        warnings = dags.warnings_of(installation, file, unresolved=show_unresolved)
        for line in file.error.split("\n") if file.error else warnings:
            print(output.printable(line.removeprefix(here) if here != "/" else line), file=sys.stderr)
    raise typer.Exit(any(file.error for file in files))


def _files_at(installation: Installation, path: str) -> Iterator["DagFile"]:
    from dagu_coordinator.catalog.catalog import ANY_DAG
    from dagu_coordinator.catalog.dag_file import DagFile
    from dagu_coordinator.catalog.folder import list_folder
    from dagu_coordinator.catalog.name_conflicts import History, without_duplicates

    catalog = installation.catalog
    if os.path.isdir(path):
        root = os.path.abspath(path)
        listing = list_folder(root, recursive=True)
        found = [catalog.load(each) for each in listing.paths if not catalog.is_setting(each)]
        # Only a recursive search puts the files of different folders into one catalog.
        folders: dict[str, list[DagFile]] = {}
        for file in found:
            folders.setdefault(
                root if installation.config.recursive else os.path.dirname(file.path), []
            ).append(file)
        for folder, siblings in folders.items():
            yield from without_duplicates(siblings, folder, History())
        for folder, reason in listing.unreadable.items():
            yield DagFile(folder, error=f"cannot read {reason}")
        return
    if os.path.realpath(path) == os.path.realpath(installation.config.base_config):
        yield catalog.parse(os.path.abspath(path), ANY_DAG)
        return
    try:
        yield catalog.load(os.path.abspath(path)) if os.path.isfile(path) else dags.find(installation, path)
    except NotFoundError as error:
        yield DagFile(path, error=f"{path}: no such file, and {error}")


@command(Config.dags_dir)
def dry(
    installation: Installation,
    dag: DagArgument,
    arguments: ParamsArgument = None,
    params: ParamsOption = None,
    run_id: Annotated[str, run_id_option(help="A run id, whose form is checked.")] = "",
    name: NameOption = "",
) -> None:
    """Check a DAG and its parameters, and print the order in which its steps would run."""
    from dagu_coordinator.operations import launch

    file = new_runs.find(installation, dag, name)
    run = new_runs.prepare(
        installation, file, launch.Request(given_params(params, arguments), run_id), dry=True
    )
    fields = {
        "DAG": run.dag,
        "Params": format_params(run.params),
        "Queue": run.queue,
        "Workers": run.selector,
    }
    if file.dag.shipped_:
        size, entries = launch.measure_dependencies(installation, file)
        fields["Dependencies"] = f"{format_size(size)} in {entries:,} files and folders"
    output.print_fields(list(fields.items()))
    print()
    rows = []
    for stage, step in _stages(file.dag):
        runs = " && ".join(map(str.strip, step.run))[:100] or step.action
        notes = "; ".join(_circumstances(file.dag, step))
        rows.append((stage, step.name, ", ".join(step.depends), f"{runs} ({notes})" if notes else runs))
    output.print_table(("STAGE", "STEP", "AFTER", "RUNS"), rows)


def _circumstances(dag: "Dag", step: "Step") -> Iterator[str]:
    from dagu_common.workflow.step import COMMAND_ACTIONS

    if step.ssh:
        yield f"on {step.ssh.user}@{step.ssh.host}"
    elif (container := step.container or dag.container) and step.action in COMMAND_ACTIONS:
        yield f"in {container.image or container.exec}"
    yield from (f"pool {each.name}" for each in step.pool)
    yield from (f"lock {each}" for each in step.lock)
    yield from (f"rate limit {each}" for each in step.rate_limit)
    if step.approval:
        yield "then waits for approval"


def _stages(dag: "Dag") -> list[tuple[str, "Step"]]:
    """The steps, each one stage after the last of its dependencies, and then the handlers."""
    depends = {step.name: step.depends for step in dag.steps}
    stages: dict[str, int] = {}
    for name in TopologicalSorter(depends).static_order():
        stages[name] = 1 + max((stages[other] for other in depends[name]), default=0)
    steps = sorted(dag.steps, key=lambda step: stages[step.name])
    handlers = [(f"on {event}", step) for event, step in dag.handler_on or () if step]
    return [(str(stages[step.name]), step) for step in steps] + handlers


@command(Config.dags_dir)
def ls(
    installation: Installation,
    pattern: Annotated[str, argument("PATTERN", "Only DAGs whose name or file contains this.")] = "",
    by_next: Annotated[bool, option("--next", "-n", help="Sort by next run.")] = False,
    by_last: Annotated[bool, option("--sort-last", "-t", help="Sort by latest run, newest first.")] = False,
    reverse: Annotated[bool, option("--reverse", "-r", help="Reverse the order.")] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """List DAGs with their schedule, next run and latest result."""
    from dagu_coordinator.operations.dag_list import standings

    wanted = pattern.lower()
    installation.catalog.follow_scheduler()
    files = [file for file in dags.listed(installation) if wanted in f"{file.name}/{file.file_name}".lower()]
    found = list(map(_dag_record, standings(installation, files)))
    if by_last:
        found.sort(key=lambda each: each["lastRunAt"] or "", reverse=True)
    elif by_next:
        found.sort(key=lambda each: each["nextRunAt"] or "never")
    if reverse:
        found.reverse()
    if format is Format.JSON:
        output.print_json(found)
    else:
        matching = f" match {pattern}" if pattern else ""
        has_groups = any(each["group"] for each in found)
        columns = {header: key for header, key in _LISTING.items() if has_groups or key != "group"}
        empty = f"No DAGs{matching} in {installation.config.dags_dir}."
        output.print_columns(map(_dag_row, found), columns, empty)
    for trouble in of_installation(installation):
        if trouble.kind not in (
            Kind.INVALID_DAGS,
            Kind.DUPLICATE_NAME,
            Kind.OPEN_BREAKERS,
            Kind.OVERDUE_DAGS,
        ):  # Those are in the rows.
            output.warn(trouble.message)


def _dag_row(record: dict[str, Any]) -> dict[str, Any]:
    is_tripped = record["state"] == "active" and record["breaker"] in ("open", "half_open")
    return record | {
        "state": ("breaker_open" if is_tripped else record["state"]) + ", overdue" * record["overdue"],
        "lastStatus": record["lastStatus"] and State(record["lastStatus"]),
        "schedule": record["error"].partition("\n")[0]
        or "; ".join(filter(None, (record["schedule"], *record["triggers"]))),
    }


def _dag_record(standing: "Standing") -> dict[str, Any]:
    file, dag, latest = standing.file, standing.dag, standing.latest
    return {
        "name": standing.name,
        "path": file.path,
        "state": "invalid" if file.error else "suspended" if standing.suspended else "active",
        "breaker": standing.breaker.state.value if standing.breaker else "off",
        "overdue": standing.is_overdue,
        "triggers": [each.key for each in dag.triggers] if dag else [],
        "error": file.error,
        "description": dag.description if dag else "",
        "group": dag.group if dag else "",
        "labels": dag.labels if dag else (),
        "schedule": "; ".join(entry.words for entry in standing.entries),
        "nextRunAt": output.instant(standing.next_run),
        "lastStatus": latest and latest.state.value,
        "lastRunAt": latest and output.instant(latest.started_at or latest.queued_at),
    }
