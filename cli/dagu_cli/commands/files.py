"""Commands about DAG files. None of them runs a step."""

import os
import sys
from collections.abc import Iterator
from datetime import tzinfo
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dagu_cli import output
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
from dagu_common.param_text import format_params
from dagu_common.states import State
from dagu_coordinator.installation import Installation
from dagu_coordinator.operations import control, dags, history
from dagu_coordinator.store.driver import Tx
from dagu_coordinator.store.search import newest_run

if TYPE_CHECKING:
    from dagu_common.workflow.dag import Dag
    from dagu_common.workflow.step import Step
    from dagu_coordinator.catalog import DagFile

_LISTING = ("DAG", "STATE", "LAST STATUS", "LAST RUN", "NEXT RUN", "SCHEDULE")

_ANY_DAG = "steps: [{run: date}]"  # base.yaml is checked as part of a DAG.


@command(Config.dags_dir)
def validate(
    installation: Installation,
    paths: Annotated[list[str], argument("PATH...", "DAG files, folders of them, or names.")],
    show_unresolved: Annotated[
        bool, option("--show-unresolved", help="Also list references whose value only a run can give.")
    ] = False,
) -> None:
    """Check DAG files. Clean ones print nothing, and a warning does not change the exit status."""
    files = [file for path in paths for file in _files_at(installation, path)]
    here, zone = os.path.join(os.getcwd(), ""), installation.config.zone
    for file in files:
        for line in file.error.split("\n") if file.error else _notices(file, zone, show_unresolved):
            print(output.printable(line.removeprefix(here) if here != "/" else line), file=sys.stderr)
    raise typer.Exit(any(file.error for file in files))


def _notices(file: "DagFile", zone: tzinfo, show_unresolved: bool) -> Iterator[str]:
    from dagu_common.workflow.notices import notices_of
    from dagu_coordinator.operations.scheduling import futile_entries

    yield from (f"{file.path}: warning: {reason}" for reason in futile_entries(file, zone))
    for name, dag in (file.documents or {}).items():
        where = f'{file.path} (DAG "{name}")' if name else file.path
        for notice in notices_of(dag):
            if notice.defect or show_unresolved:
                yield f"{where}: {'warning' if notice.defect else 'note'}: {notice}"


def _files_at(installation: Installation, path: str) -> Iterator["DagFile"]:
    from dagu_coordinator.catalog import DagFile, dag_paths, without_duplicates

    catalog = installation.catalog
    if os.path.isdir(path):
        paths = dag_paths(os.path.abspath(path), recursive=True)
        found = sorted(each for each in paths if not catalog.is_setting(each))
        for folder in dict.fromkeys(map(os.path.dirname, found)):
            siblings = [catalog.load(each) for each in found if os.path.dirname(each) == folder]
            yield from without_duplicates(siblings)
        return
    if os.path.realpath(path) == os.path.realpath(installation.config.base_config):
        yield catalog.parse(os.path.abspath(path), _ANY_DAG)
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
    params: ParamsOption = "",
    run_id: Annotated[str, run_id_option(help="A run id, whose form is checked.")] = "",
    name: NameOption = "",
) -> None:
    """Check a DAG and its parameters, and print the order in which its steps would run."""
    file = dags.find_as(installation, dag, name)
    run = control.prepare(file, given_params(params, arguments), run_id)
    fields = {
        "DAG": run.dag,
        "Params": format_params(run.params),
        "Queue": run.queue,
        "Workers": run.selector,
    }
    output.print_fields(list(fields.items()))
    print()
    rows = []
    for stage, step in _stages(file.dag):
        runs = " && ".join(map(str.strip, step.run))[:100] or step.action
        rows.append((stage, step.name, ", ".join(step.depends), runs))
    output.print_table(("STAGE", "STEP", "AFTER", "RUNS"), rows)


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
    from dagu_coordinator.operations.scheduling import zone_in_force

    wanted = pattern.lower()
    files = [file for file in dags.listed(installation) if wanted in f"{file.name}/{file.file_name}".lower()]
    history.repair(installation)
    zone = installation.store.read(lambda tx: zone_in_force(tx, installation.config))
    found = installation.store.read(lambda tx: [_dag_record(tx, zone, file) for file in files])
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
        output.print_table(
            _LISTING, map(_dag_row, found), f"No DAGs{matching} in {installation.config.dags_dir}."
        )


def _dag_row(record: dict[str, Any]) -> tuple[object, ...]:
    status = State(record["lastStatus"]) if record["lastStatus"] else None
    remark = record["error"].partition("\n")[0] or record["schedule"]
    return record["name"], record["state"], status, record["lastRunAt"], record["nextRunAt"], remark


def _dag_record(tx: Tx, zone: tzinfo, file: "DagFile") -> dict[str, Any]:
    from dagu_coordinator.operations.scheduling import entry_views, next_run, row_of

    row = row_of(tx, file)
    dag = None if file.error else file.dag
    name = row.name if row else file.name
    suspended = bool(row and row.suspended)
    entries = entry_views(tx, name, dag, zone, "paused_manual" if suspended else "", 1) if dag else []
    latest = newest_run(tx, name)
    return {
        "name": name,
        "path": file.path,
        "state": "invalid" if file.error else "suspended" if suspended else "active",
        "error": file.error,
        "description": dag.description if dag else "",
        "group": dag.group if dag else "",
        "labels": dag.labels if dag else (),
        "schedule": "; ".join(entry.words for entry in entries),
        "nextRunAt": output.instant(next_run(entries)),
        "lastStatus": latest and latest.state.value,
        "lastRunAt": latest and output.instant(latest.started_at or latest.queued_at),
    }
