"""A new run with an earlier one's parameters and labels."""

from dataclasses import replace

from dagu_common.errors import InvalidError
from dagu_common.workflow.dag import DAG_NAME, DAG_NAME_RULE
from dagu_common.workflow.definition import amended
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import dags, history, launch
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.records import Attempt


def file_of(installation: Installation, run: Attempt, name: str, *, current: bool) -> DagFile:
    """The run's file as it was, or as it is now. `name` overrides the DAG's own."""
    if name and not DAG_NAME.fullmatch(name):
        raise InvalidError(f"the name must {DAG_NAME_RULE}")
    definition = history.definition_of(installation, run)
    if run.root or definition.document:
        raise InvalidError(f"run {run.run_id} is a child; reschedule its root run")
    if current:
        definition, _ = dags.find_listed(installation, run.dag).valid()
    definition = amended(definition, name=name) if name else definition
    return DagFile(definition.path, definition, installation.loader.documents(definition))


def prepare(
    installation: Installation, run: Attempt, file: DagFile, run_id: str, *, current: bool
) -> launch.Prepared:
    """With its old file it has its old dependencies too."""
    request = launch.Request(run.param_values, run_id, labels=run.label_list)
    if current:
        return launch.prepare(installation, file, request)
    checked = launch.check(installation, file, request)
    return launch.Prepared(replace(checked.run, dependencies=run.dependencies), [])
