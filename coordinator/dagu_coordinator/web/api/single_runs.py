"""Routes that wait for a run, make a new one from it, or remove it."""

import asyncio
import time
from typing import Annotated

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import JSONResponse
from pydantic import Field

from dagu_common.errors import InvalidError
from dagu_coordinator.operations import cleanup, control, history, reschedule
from dagu_coordinator.web.api import bodies, launch, responses, run_views
from dagu_coordinator.web.api.dependencies import (
    CHILD_PATH,
    RUN_PATH,
    Child,
    FileName,
    Reading,
    RunId,
    Running,
)
from dagu_coordinator.web.errors import refusal

router = APIRouter(tags=["runs"])
_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0


class StartSync(bodies.Start):
    timeout: Annotated[int, Field(ge=1, le=86400, description="Seconds to wait. The run goes on after them.")]


class Reschedule(bodies.Body):
    dag_run_id: bodies.Text = ""
    dag_name: Annotated[bodies.Text, Field(description="Keep the new run under another name.")] = ""
    use_current_dag_file: Annotated[bool, Field(description="In place of the run's own definition.")] = False


class Rescheduled(responses.Started):
    queued: bool


@router.post("/dags/{fileName}/start-sync", response_model=dict[str, responses.RunDetails])
async def start_sync(
    installation: Running, file_name: FileName, body: StartSync, request: Request
) -> Response:
    """Start a run, and give it under `dagRun` once its attempt has ended or waits. After `timeout`, 408."""
    give_up_at, pause = time.monotonic() + body.timeout, _FIRST_PAUSE
    run, _ = await run_in_threadpool(launch.prepare_named, installation, file_name, body)
    await run_in_threadpool(control.start, installation, run, singleton=body.singleton)
    try:  # No thread is held meanwhile, so many callers may wait.
        while (left := give_up_at - time.monotonic()) > 0 and not await request.is_disconnected():
            await asyncio.sleep(min(pause, left))
            pause = min(pause * 1.5, _LONGEST_PAUSE)
            found = await run_in_threadpool(history.details, installation, run.dag, run.run_id)
            if found.attempt.state.at_rest:
                return JSONResponse(
                    {"dagRun": await run_in_threadpool(run_views.details, installation, found)}
                )
    except asyncio.CancelledError:  # The server is stopping, and will wait for us no longer.
        return refusal(503, f"the server is stopping; run {run.run_id} of {run.dag} was started")
    message = f"run {run.run_id} of {run.dag} has not ended after {body.timeout}s, and goes on"
    return JSONResponse({"code": "timeout", "message": message, "dagRunId": run.run_id}, 408)


@router.post(RUN_PATH + "/reschedule")
def reschedule_run(
    installation: Running, name: str, run_id: RunId, body: Reschedule | None = None
) -> Rescheduled:
    """Queue a new run with this one's parameters and labels."""
    body = body or Reschedule()
    earlier = history.details(installation, name, run_id).attempt
    file = reschedule.file_of(installation, earlier, body.dag_name, current=body.use_current_dag_file)
    launch.check_run_id(file.dag, body.dag_run_id)
    run, warnings = reschedule.prepare(
        installation, earlier, file, body.dag_run_id, current=body.use_current_dag_file
    )
    control.enqueue(installation, [run])
    answer: Rescheduled = {"dagRunId": run.run_id, "queued": True}
    return responses.warned(answer, warnings)


@router.delete(RUN_PATH, status_code=204)
def delete_run(installation: Running, name: str, run_id: RunId) -> None:
    """Remove a finished run for good, with its children, logs and artifacts."""
    if run_id == history.LATEST:
        raise InvalidError('a run is removed only by its id, and not as "latest"')
    cleanup.remove_run(installation, name, run_id)


@router.get(CHILD_PATH + "/spec")
def get_child_spec(installation: Reading, found: Child) -> dict[str, str]:
    """A descendant's DAG file as it was when that run was created, under `spec`."""
    return {"spec": history.definition_of(installation, found.attempt).source}
