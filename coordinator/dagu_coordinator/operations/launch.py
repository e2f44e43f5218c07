"""From a request for a run to its frozen inputs. The run itself is stored by `control`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.protocol.states import Trigger
from dagu_common.text import shorten
from dagu_common.workflow.dag import MAX_PRIORITY
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import history
from dagu_coordinator.runs import inputs
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.runs import NewRun


class Request(NamedTuple):
    params: Mapping[str, str] = {}
    run_id: str = ""
    queue: str = ""
    labels: Sequence[str] = ()  # To add to the DAG's own.
    trigger: Trigger = Trigger.MANUAL
    priority: int | None = None  # In place of the DAG's own.


class Prepared(NamedTuple):
    run: NewRun
    warnings: list[str]  # For whoever asked.


def prepare(installation: Installation, file: DagFile, request: Request) -> Prepared:
    [prepared] = with_dependencies(installation, file, [check(installation, file, request)])
    return prepared


def check(installation: Installation, file: DagFile, request: Request) -> Prepared:
    """The first half of `prepare`, which is quick and stores nothing."""
    definition, dag = file.valid()
    run = inputs.new_run(definition, dag, request.params, request.run_id, request.queue)
    if request.priority is not None:
        if abs(request.priority) > MAX_PRIORITY:
            raise InvalidError(f"a priority must be from -{MAX_PRIORITY} to {MAX_PRIORITY}")
        run = replace(run, rank=-request.priority)
    warnings = inputs.param_warnings(definition, dag, request.params)
    other_base = installation.catalog.base.warning(definition.base)
    return Prepared(_marked(run, request.labels, request.trigger), [*warnings, *filter(None, [other_base])])


def with_dependencies(installation: Installation, file: DagFile, checked: list[Prepared]) -> list[Prepared]:
    if not file.dag.shipped_:
        return checked
    tree = installation.dependencies.freeze(*file.valid())
    return [each._replace(run=replace(each.run, dependencies=tree)) for each in checked]


def measure_dependencies(installation: Installation, file: DagFile) -> tuple[int, int]:
    """The bytes and the entries that a run would be given now."""
    from dagu_coordinator.runs import dependencies

    found = dependencies.find(installation.config, *file.valid())
    return sum(each.size for each in found), len(found)


def refuse_dependencies(file: DagFile) -> None:
    """For a definition that is in no file."""
    if file.dag.shipped_:
        raise InvalidError("dependencies require a source file; save the DAG, and start it by its name")


def prepare_restart(installation: Installation, run: Attempt) -> tuple[NewRun, float]:
    """A new run with the inputs and labels of this one, and the seconds to wait first."""
    definition = history.definition_of(installation, run)
    dag = installation.loader.load(definition)
    again = replace(inputs.new_run(definition, dag, run.param_values), dependencies=run.dependencies)
    return _marked(again, run.label_list, Trigger.MANUAL), dag.restart_wait_sec


def _marked(run: NewRun, labels: Sequence[str], trigger: Trigger) -> NewRun:
    if not labels and trigger is run.trigger:
        return run
    added = (shorten(label, 255) for label in labels)
    return replace(run, labels=tuple(dict.fromkeys((*run.labels, *added))), trigger=trigger)
