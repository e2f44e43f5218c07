"""What `start`, `enqueue` and `dry` share: their options, and the run that those describe."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from dagu_cli import output
from dagu_cli.options import option, split_lists
from dagu_common.protocol.states import Trigger
from dagu_common.text import shorten
from dagu_coordinator.operations import control, dags
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.runs import NewRun

if TYPE_CHECKING:
    from dagu_coordinator.catalog.dag_file import DagFile

LabelsOption = Annotated[
    list[str] | None, option("--labels", "--tags", metavar="LIST", help="Labels to add to the DAG's own.")
]
TriggerOption = Annotated[
    Trigger, option("--trigger-type", metavar="TYPE", help=f"One of {', '.join(Trigger)}. Default: manual.")
]
WorkingDirOption = Annotated[
    str, option("--default-working-dir", metavar="PATH", help="Where steps run, unless the DAG says.")
]


def find(installation: Installation, dag: str, name: str, working_dir: str = "") -> "DagFile":
    from dagu_common.workflow.definition import amended

    file = dags.find_to_run(installation, dag, name)
    definition, loaded = file.valid()
    for line in dags.warnings_of(installation, file):
        output.say(output.printable(line))
    if not working_dir:
        return file
    if loaded.working_dir:
        output.warn(f"--default-working-dir has no effect, since {loaded.name} sets working_dir")
    return replace(
        file, definition=amended(definition, working_dir=shorten(os.path.abspath(working_dir), 4096))
    )


def prepare(
    installation: Installation,
    file: "DagFile",
    params: dict[str, str],
    run_id: str,
    *,
    queue: str = "",
    labels: list[str] | None = None,
    trigger: Trigger = Trigger.MANUAL,
) -> NewRun:
    run = control.prepare(file, params, run_id, queue)
    for warning in control.warnings_about(installation, file, params):
        output.warn(warning)
    return replace(
        control.labelled(run, [shorten(each, 255) for each in split_lists(labels)]), trigger=trigger
    )
