"""Routes that read and stop runs."""

from collections.abc import Mapping
from typing import Annotated, TypeVar

from fastapi import APIRouter, Depends, Query

from dagu_common.clock import SECOND
from dagu_common.errors import InvalidError
from dagu_common.protocol.states import Trigger
from dagu_common.protocol.status import outputs_of
from dagu_common.text import shorten
from dagu_common.workflow.param_text import format_params
from dagu_coordinator.operations import control, dags, history
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.search import Filter
from dagu_coordinator.web.api import responses, run_views
from dagu_coordinator.web.api.dependencies import (
    CHILD_PATH,
    RUN_PATH,
    Child,
    File,
    PageSize,
    Reading,
    Run,
    RunId,
    Running,
    Words,
    split,
)

T = TypeVar("T")
router = APIRouter(tags=["runs"])
_RECENT = 30
_STATES = {
    word: state for state, number in run_views.RUN_NUMBERS.items() for word in (str(number), state.value)
}
# Dagu has a trigger that no run of ours can have. Asking for it finds nothing.
_TRIGGERS = {**{each.value: each for each in Trigger}, "unknown": None}


async def _filter(
    status: Words = None,
    triggers: Annotated[list[str] | None, Query(alias="triggerType")] = None,
    labels: Words = None,
    tags: Words = None,
    since: Annotated[int | None, Query(alias="fromDate", ge=0, le=2**40, description="Unix seconds.")] = None,
    until: Annotated[int | None, Query(alias="toDate", ge=0, le=2**40, description="Unix seconds.")] = None,
    run_id: Annotated[str, Query(alias="dagRunId", description="Any part of the id.")] = "",
    cursor: Annotated[str, Query(pattern="^[0-9]{0,18}$")] = "",
) -> Filter | None:
    """None if nothing can match."""
    states, kinds = _chosen("status", status, _STATES), _chosen("triggerType", triggers, _TRIGGERS)
    if states is None or kinds is None:
        return None
    wanted = split(labels, tags)
    if len(wanted) > 100:
        raise InvalidError("labels: give at most 100")
    return Filter(
        states=states,
        triggers=kinds,
        labels=wanted,
        run_id=run_id,
        since=None if since is None else since * SECOND,
        until=None if until is None else until * SECOND + SECOND - 1,
        before=int(cursor) if cursor else None,
    )


RunFilter = Annotated[Filter | None, Depends(_filter)]


@router.get("/dag-runs")
def list_runs(
    installation: Reading, wanted: RunFilter, name: str = "", limit: PageSize = 100
) -> responses.RunPage:
    """Runs, newest first."""
    return _page(installation, wanted, name, limit)


@router.get("/dag-runs/{name}")
def list_runs_of(
    installation: Reading, wanted: RunFilter, name: str, limit: PageSize = 100
) -> responses.RunPage:
    """One DAG's runs, newest first."""
    return _page(installation, wanted, name, limit)


@router.get(RUN_PATH)
def get_run(installation: Reading, found: Run) -> dict[str, responses.RunDetails]:
    """A run with its steps and attempts, under `dagRunDetails`."""
    return {"dagRunDetails": run_views.details(installation, found)}


@router.get("/dags/{fileName}/dag-runs")
def recent_runs(installation: Reading, file: File) -> responses.RecentRuns:
    """A DAG's latest runs with their steps, newest first."""
    found = history.recent_details(installation, dags.listed_name(installation, file), _RECENT)
    views = [run_views.details(installation, each) for each in found]
    grid: dict[str, list[int]] = {}
    for index, view in enumerate(views):
        for node in view["nodes"]:
            grid.setdefault(node["step"]["name"], [0] * len(views))[index] = node["status"]
    return {"dagRuns": views, "gridData": [{"name": name, "history": row} for name, row in grid.items()]}


@router.get("/dags/{fileName}/dag-runs/{dagRunId}")
def get_run_of_file(installation: Reading, file: File, run_id: RunId) -> dict[str, responses.RunDetails]:
    """A run with its steps and attempts, under `dagRun`."""
    found = history.details(installation, dags.listed_name(installation, file), run_id)
    return {"dagRun": run_views.details(installation, found)}


@router.get(RUN_PATH + "/spec")
def get_run_spec(installation: Reading, found: Run) -> dict[str, str]:
    """The DAG file as it was when the run was created, under `spec`."""
    return {"spec": history.definition_of(installation, found.attempt).source}


@router.get(RUN_PATH + "/outputs")
def get_outputs(found: Run) -> responses.Outputs:
    run = found.attempt
    return {
        "metadata": {
            "dagName": run.dag,
            "dagRunId": run.run_id,
            "attemptId": str(run.number),
            "status": run.state.value,
            "completedAt": run_views.instant(run.finished_at),
            "params": format_params(run.param_values),
        },
        "outputs": {value.name: value.data.decode(errors="replace") for value in outputs_of(found.status)},
    }


@router.get(RUN_PATH + "/sub-dag-runs")
def list_children(
    installation: Reading, found: Run, below: Annotated[str, Query(alias="parentSubDAGRunId")] = ""
) -> dict[str, list[responses.SubRun]]:
    """The children of the run, or of one of its descendants, under `subRuns`."""
    run = found.attempt
    parent = history.descendant(installation, run.dag, run.run_id, below) if below else run
    return {"subRuns": [run_views.sub_run(child) for child in history.children_of(installation, parent)]}


@router.get(CHILD_PATH)
def get_child(installation: Reading, found: Child) -> dict[str, responses.RunDetails]:
    """A descendant of the run, under `dagRunDetails`."""
    return get_run(installation, found)


@router.post(RUN_PATH + "/stop")
def stop(installation: Running, name: str, run_id: RunId) -> responses.Started:
    """Stop a run that is running, queued, waiting or due for a retry."""
    return {"dagRunId": control.stop(installation, name, run_id)[0].run_id}


@router.get(RUN_PATH + "/dequeue")
@router.post(RUN_PATH + "/dequeue", name="dequeue_by_post")
def dequeue(installation: Running, name: str, run_id: RunId) -> responses.Started:
    """Abort a run that is still queued."""
    return {"dagRunId": control.dequeue(installation, dag=name, run_id=run_id).run_id}


@router.post("/dags/{fileName}/stop-all")
def stop_all(installation: Running, file: File) -> responses.Errors:
    """Stop every run of a DAG that is running, queued, waiting or due for a retry."""
    control.stop_all(installation, dags.listed_name(installation, file))
    return {"errors": []}


def _page(installation: Installation, wanted: Filter | None, name: str, limit: int) -> responses.RunPage:
    found = history.search(installation, wanted._replace(dag=name), limit + 1) if wanted else []
    page: responses.RunPage = {"dagRuns": run_views.with_reasons(installation, found[:limit])}
    if len(found) > limit:
        page["nextCursor"] = str(found[limit - 1].run)
    return page


def _chosen(field: str, values: list[str] | None, choices: Mapping[str, T | None]) -> list[T] | None:
    """Empty if there is no filter, and None if there is one that nothing can pass."""
    words = split(values)
    for word in words:
        if word not in choices:
            raise InvalidError(f'{field}: "{shorten(word, 60)}" is not one of {", ".join(choices)}')
    chosen = [choice for word in words if (choice := choices[word]) is not None]
    return None if words and not chosen else chosen
