"""Commands that run a DAG in the foreground."""

import time
from contextlib import suppress
from typing import Annotated

from dagu_cli import new_runs, output
from dagu_cli.options import (
    DagArgument,
    NameOption,
    NewRunIdOption,
    ParamsArgument,
    ParamsOption,
    command,
    given_params,
    run_id_option,
    split_lists,
)
from dagu_common.config import Config
from dagu_common.errors import ConflictError
from dagu_common.protocol.states import State, Trigger
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.search import Filter


@command(Config.dags_dir)
def start(
    installation: Installation,
    dag: DagArgument,
    arguments: ParamsArgument = None,
    params: ParamsOption = None,
    run_id: NewRunIdOption = "",
    name: NameOption = "",
    labels: new_runs.LabelsOption = None,
    trigger: new_runs.TriggerOption = Trigger.MANUAL,
    working_dir: new_runs.WorkingDirOption = "",
) -> None:
    """Run a DAG now and show it as it goes. Exit status 1 means that it did not succeed.

    Example: dagu start etl -- DAY=2026-03-12 REGION=eu
    """
    from dagu_cli.foreground import run_in_foreground
    from dagu_coordinator.operations import control, launch

    file, given = new_runs.find(installation, dag, name, working_dir), given_params(params, arguments)
    run = new_runs.prepare(
        installation, file, launch.Request(given, run_id, "", split_lists(labels), trigger)
    )
    run_in_foreground(installation, run.dag, run.run_id, lambda here: control.start(installation, run, here))


@command(Config.dags_dir)
def restart(
    installation: Installation,
    dag: DagArgument,
    run_id: Annotated[
        str, run_id_option(help="The run. Default: the newest that is running, or else the newest.")
    ] = "",
) -> None:
    """Stop a run, wait restart_wait_sec, and start a new one with the same parameters."""
    from dagu_cli.follow import updates
    from dagu_cli.foreground import run_in_foreground
    from dagu_coordinator.operations import control, dags, history, launch, warnings

    name = dags.name_of(installation, dag)
    running = history.search(installation, Filter(name, [State.RUNNING]), 1)
    found = history.details(installation, name, run_id or (running[0].run_id if running else ""))
    run, pause = launch.prepare_restart(installation, found.attempt)
    for warning in warnings.of_edits(installation, found.attempt, children=False):
        output.warn(warning)
    if found.attempt.active:
        output.say(f"Stopping run {found.attempt.run_id}")
        with suppress(ConflictError):  # It has just finished by itself.
            control.stop(installation, name, found.attempt.run_id, "stopped for a restart")
        for _ in updates(installation, found):
            pass
    time.sleep(pause)
    run_in_foreground(installation, run.dag, run.run_id, lambda here: control.start(installation, run, here))
