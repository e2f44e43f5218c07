"""Routes that list, read and change DAG files."""

import math
from typing import Annotated, Literal

from fastapi import APIRouter, Query

from dagu_common.errors import InvalidError
from dagu_coordinator.operations import dag_files, dag_list, dags, history, rename, warnings
from dagu_coordinator.operations.dag_list import Standing
from dagu_coordinator.web.api import bodies, dag_views, responses, run_views
from dagu_coordinator.web.api.dependencies import File, Reading, Words, Writing, split

router = APIRouter(tags=["dags"])


@router.get("/dags")
def list_dags(
    installation: Reading,
    page: Annotated[int, Query(ge=1, le=2**31)] = 1,
    size: Annotated[int, Query(alias="perPage", ge=1, le=1000)] = 50,
    name: Annotated[str, Query(description="Any part of the DAG's or the file's name.")] = "",
    labels: Words = None,
    tags: Words = None,
    active: Annotated[bool, Query(description="Only those with a schedule that is not suspended.")] = False,
    sort: Literal["name", "nextRun"] = "name",
    order: Literal["asc", "desc"] = "asc",
) -> responses.DagPage:
    files = dag_list.matching(installation, name, split(labels, tags), active=active)
    files = dag_list.ordered(installation, files, by_next_run=sort == "nextRun", descending=order == "desc")
    shown = files[(page - 1) * size : page * size]
    pages = max(1, math.ceil(len(files) / size))
    troubles = warnings.of_installation(installation)
    view: responses.DagPage = {
        "dags": [_listed(each) for each in dag_list.standings(installation, shown)],
        "errors": _errors(installation.catalog.error),
        "pagination": {
            "totalRecords": len(files),
            "currentPage": page,
            "totalPages": pages,
            "nextPage": min(page + 1, pages),
            "prevPage": min(max(page - 1, 1), pages),
        },
    }
    return responses.warned(view, (each.message for each in troubles))


@router.get("/dags/labels")
def list_labels(installation: Reading) -> dict[str, list[str]]:
    """Every label that a DAG has, under `labels`."""
    return {"labels": dag_list.all_labels(installation), "errors": []}


@router.get("/dags/tags")
def list_tags(installation: Reading) -> dict[str, list[str]]:
    """The same under their older name, `tags`."""
    return {"tags": dag_list.all_labels(installation), "errors": []}


@router.post("/dags", status_code=201)
def create_dag(installation: Writing, body: bodies.Create) -> dict[str, str]:
    """Write a new file, if its spec is valid. The answer has its `name`."""
    return {"name": dag_files.create(installation, body.name, body.spec or dag_files.STARTER).file_name}


@router.post("/dags/validate")
def validate(installation: Reading, body: bodies.Validate) -> responses.Validation:
    """Check a spec without storing it."""
    trusted = installation.config.write_dags
    listed = dags.find_listed(installation, body.file_name).path if body.file_name else ""
    try:
        path = listed or dag_files.path_for(installation, body.name or "spec")
        file = dag_files.check(installation, path, body.spec, trusted=trusted)
        view: responses.Validation = {"valid": True, "errors": [], "dag": dag_views.details(file.dag)}
    except InvalidError as error:
        return {"valid": False, "errors": _errors(str(error))}
    return responses.warned(view, dags.warnings_of(installation, file) if trusted else ())


@router.get("/dags/{fileName}")
def get_dag(installation: Reading, file: File) -> responses.OneDag:
    [standing] = dag_list.standings(installation, [file])
    recent = history.recent_details(installation, standing.name, 1)
    latest = run_views.details(installation, recent[0]) if recent else run_views.never_run(standing.name)
    later = {name: dag for name, dag in (file.documents or {}).items() if name}
    spec = get_spec(file)
    if standing.next_run:
        spec["dag"]["nextRun"] = run_views.instant(standing.next_run)  # Where Dagu has it on this route.
    return {
        **_standing(standing),
        **spec,
        "latestDAGRun": latest,
        "localDags": [
            {"name": name, "dag": dag_views.details(dag), "errors": []} for name, dag in later.items()
        ],
    }


@router.delete("/dags/{fileName}", status_code=204)
def delete_dag(installation: Writing, file: File, revision: bodies.Revision = "") -> None:
    """Remove the file. Its runs and their logs stay."""
    dag_files.delete(installation, file, revision)


@router.post("/dags/{fileName}/rename")
def rename_dag(installation: Writing, file: File, body: bodies.Rename) -> responses.Renamed:
    """Rename the DAG and its file, with its runs and all else that is kept under its name."""
    name, left_behind = rename.rename(installation, file, body.new_file_name)
    renamed: responses.Renamed = {"name": name}
    return responses.warned(renamed, left_behind)


@router.get("/dags/{fileName}/spec")
def get_spec(file: File) -> responses.DagSpec:
    view: responses.DagSpec = {
        "spec": file.definition.source if file.definition else "",
        "revision": dag_files.revision(file),
        "errors": _errors(file.error),
        "valueReferenceNotices": [],
    }
    if not file.error:
        view["dag"] = dag_views.details(file.dag)
    return view


@router.put("/dags/{fileName}/spec")
def update_spec(installation: Writing, file: File, body: bodies.Spec) -> responses.Errors:
    """Replace the file's text, if the new text is valid."""
    dag_files.update(installation, file, body.spec, body.revision)
    return {"errors": []}


def _errors(text: str) -> list[str]:
    return text.split("\n") if text else []


def _standing(standing: Standing) -> responses.DagStanding:
    file = standing.file
    view: responses.DagStanding = {
        "fileName": file.file_name,
        "suspended": standing.suspended,
        "overdue": standing.is_overdue,
        "errors": _errors(file.error),
    }
    if standing.next_run:
        view["nextRun"] = run_views.instant(standing.next_run)
    return view


def _listed(standing: Standing) -> responses.ListedDag:
    file, latest = standing.file, standing.latest
    return {
        **_standing(standing),
        "dag": {"name": standing.name} if file.error else dag_views.summary(file.dag),
        "latestDAGRun": run_views.summary(latest, standing.waiting)
        if latest
        else run_views.never_run(standing.name),
    }
