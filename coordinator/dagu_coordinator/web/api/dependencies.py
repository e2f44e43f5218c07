"""What routes are given: the installation, the permission to act, and the DAG or run that a path names."""

from collections.abc import Iterable
from typing import Annotated

from fastapi import Depends, HTTPException, Path, Query, Request

from dagu_common.config import Config
from dagu_common.config.setting import Setting
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import dags, history
from dagu_coordinator.operations.history import Details
from dagu_coordinator.service.installation import Installation

FileName = Annotated[str, Path(alias="fileName", description="The file's stem, or the DAG's name.")]
RunId = Annotated[str, Path(alias="dagRunId", description="A run id, or `latest`.")]
AttemptNumber = Annotated[int | None, Query(ge=1, le=2**31, description="Default: the latest attempt.")]
PageSize = Annotated[int, Query(ge=1, le=500)]
Words = Annotated[list[str] | None, Query(description="Repeated, or separated by commas.")]


def split(*given: Iterable[str] | None) -> list[str]:
    parts = (part for values in given for value in values or () for part in value.split(","))
    return [word for part in parts if (word := part.strip())]


def require(installation: Installation, permission: Setting[bool]) -> None:
    if not permission.value_in(installation.config):
        raise HTTPException(403, f"this server has {permission.key} turned off")


# These are coroutines because a plain function would be sent to a thread.
async def _installation(request: Request) -> Installation:
    installation: Installation = request.app.state.installation
    return installation


async def _running(request: Request) -> Installation:
    installation = await _installation(request)
    require(installation, Config.run_dags)
    return installation


async def _writing(request: Request) -> Installation:
    installation = await _installation(request)
    require(installation, Config.write_dags)
    return installation


Reading = Annotated[Installation, Depends(_installation)]
Running = Annotated[Installation, Depends(_running)]
Writing = Annotated[Installation, Depends(_writing)]


def _file(installation: Reading, file_name: FileName) -> DagFile:
    return dags.find_listed(installation, file_name)


def find_run(installation: Reading, name: str, run_id: RunId, attempt: AttemptNumber = None) -> Details:
    return history.details(installation, name, run_id, attempt)


def find_child(
    installation: Reading,
    name: str,
    run_id: RunId,
    child_id: Annotated[str, Path(alias="subDAGRunId")],
    attempt: AttemptNumber = None,
) -> Details:
    child = history.descendant(installation, name, run_id, child_id)
    return history.details(installation, child.dag, child.run_id, attempt)


File = Annotated[DagFile, Depends(_file)]
Run = Annotated[Details, Depends(find_run)]
Child = Annotated[Details, Depends(find_child)]
RUN_PATH = "/dag-runs/{name}/{dagRunId}"
CHILD_PATH = RUN_PATH + "/sub-dag-runs/{subDAGRunId}"
