"""What `start`, `enqueue` and `dry` share: their options, and the run that those describe."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from dagu_cli import output
from dagu_cli.options import option
from dagu_common.protocol.states import Trigger
from dagu_common.protocol.trace_context import trace_variables
from dagu_common.text import shorten
from dagu_coordinator.operations import dags
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.runs import NewRun

if TYPE_CHECKING:
    from dagu_coordinator.catalog.dag_file import DagFile
    from dagu_coordinator.operations.launch import Request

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


def prepare(installation: Installation, file: "DagFile", request: "Request", *, dry: bool = False) -> NewRun:
    from dagu_coordinator.operations import launch

    run, warnings = (launch.check if dry else launch.prepare)(installation, file, request)
    for warning in warnings:
        output.warn(warning)
    return replace(run, variables={**run.variables, **trace_variables(os.environ)})
