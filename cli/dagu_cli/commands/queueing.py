"""Commands that queue runs or take them out again, and return at once."""

from typing import Annotated

import typer

from dagu_cli import new_runs, output
from dagu_cli.options import (
    DagArgument,
    NameOption,
    NewRunIdOption,
    ParamsArgument,
    ParamsOption,
    argument,
    command,
    given_params,
    option,
    run_id_option,
    split_lists,
)
from dagu_common.config import Config
from dagu_common.protocol.states import Trigger
from dagu_coordinator.operations import control, dags, maintenance, system
from dagu_coordinator.service.installation import Installation


@command(Config.dags_dir)
def enqueue(
    installation: Installation,
    dag: DagArgument,
    arguments: ParamsArgument = None,
    params: ParamsOption = None,
    run_id: NewRunIdOption = "",
    queue: Annotated[
        str, option("--queue", "-u", metavar="NAME", help="Use this queue in place of the DAG's own.")
    ] = "",
    name: NameOption = "",
    labels: new_runs.LabelsOption = None,
    trigger: new_runs.TriggerOption = Trigger.MANUAL,
    working_dir: new_runs.WorkingDirOption = "",
    priority: Annotated[
        int | None, option("--priority", metavar="N", help="In place of the DAG's own. Higher starts first.")
    ] = None,
) -> None:
    """Queue a run for the scheduler, and print its id."""
    from dagu_coordinator.operations.launch import Request

    file, given = new_runs.find(installation, dag, name, working_dir), given_params(params, arguments)
    run = new_runs.prepare(
        installation, file, Request(given, run_id, queue, split_lists(labels), trigger, priority)
    )
    control.enqueue(installation, [run])
    print(run.run_id)
    if not system.has_scheduler(installation):
        output.say("No scheduler is running: the run waits until one is.")
    if pause := maintenance.state(installation).pause:
        output.say(output.printable(f"The run waits: everything was paused {pause}"))


@command(Config.dags_dir)
def dequeue(
    installation: Installation,
    queue: Annotated[str, argument("QUEUE", "The queue. A DAG's own has the DAG's name.")] = "",
    dag_run: Annotated[
        str, option("--dag-run", metavar="DAG:RUN_ID", help="The run. Default: the queue's next.")
    ] = "",
    run_id: Annotated[str, run_id_option(help="The run, when the argument names its DAG.")] = "",
) -> None:
    """Remove a run from its queue. It stays in the history as aborted."""
    if dag_run and run_id:
        raise typer.BadParameter("give --dag-run or --run-id, not both")
    dag = queue
    if dag_run:
        dag, _, run_id = dag_run.rpartition(":")
    if not dag or (dag_run and not run_id):
        raise typer.BadParameter("give a queue, or --dag-run=DAG:RUN_ID")
    name = dags.name_of(installation, dag) if run_id else ""
    run = control.dequeue(installation, queue=queue, dag=name, run_id=run_id)
    output.say(output.printable(f'Removed run {run.run_id} of {run.dag} from the queue "{run.queue}"'))
