"""Routes that compare, retry and mark runs, and that act on many at once."""

from typing import Annotated, Any, Literal, NotRequired

from fastapi import APIRouter, Path, Query
from pydantic import Field
from typing_extensions import TypedDict

from dagu_common.errors import InvalidError
from dagu_common.protocol.states import State
from dagu_coordinator.operations import bulk, comparison, dags, history, repair, warnings
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.api import responses, run_views
from dagu_coordinator.web.api.bodies import MAX_BATCH, Body, Text
from dagu_coordinator.web.api.dependencies import RUN_PATH, Reading, RunId, Running
from dagu_coordinator.web.api.runs import RunFilter

router = APIRouter(tags=["repair"])
StepName = Annotated[str, Path(alias="stepName")]
Note = Annotated[Text, Field(description="Why. It is kept with the run.")]
_RESULTS = {4: State.SUCCEEDED, 2: State.FAILED, "succeeded": State.SUCCEEDED, "failed": State.FAILED}
_LISTED = 100


class Retry(Body):
    lacking = ("subDAGRunId",)

    dag_run_id: Annotated[Text, Field(description="If given, the same run as in the path.")] = ""
    step_name: Annotated[Text, Field(description="Run only this step again.")] = ""
    include_downstream: Annotated[bool, Field(description="And all that depend on it.")] = False
    current: Annotated[bool, Field(description="Take the file as it is today.")] = False
    note: Note = ""


class Mark(Body):
    status: Literal[4, 2, "succeeded", "failed"]
    outputs: Annotated[dict[Text, Text], Field(max_length=100)] = {}
    note: Note = ""


class RunName(Body):
    name: Text
    dag_run_id: Text


class Bulk(Body):
    runs: Annotated[list[RunName], Field(max_length=MAX_BATCH)] = []
    all: Annotated[bool, Field(description="Every run that matches the query, in place of `runs`.")] = False
    dry_run: bool = False
    note: Note = ""


class BulkResult(TypedDict):
    matched: int
    done: int
    dagRuns: NotRequired[list[responses.RunSummary]]


@router.get(RUN_PATH + "/diff")
def diff(
    installation: Reading,
    name: str,
    run_id: RunId,
    against: Annotated[str, Query(description="A run id. Default: the last success before it.")] = "",
) -> dict[str, Any]:
    """What differs from another run of the DAG."""
    return comparison.record_of(comparison.compare(installation, name, run_id, against))


@router.post(RUN_PATH + "/retry")
def retry(installation: Running, name: str, run_id: RunId, body: Retry | None = None) -> responses.RunSummary:
    """Queue a new attempt, which keeps the steps that succeeded."""
    queued = repair.retry(installation, planned := _plan(installation, name, run_id, body or Retry()))
    edits = [] if planned.inputs else warnings.of_edits(installation, queued)
    return responses.warned(run_views.with_reasons(installation, [queued])[0], edits)


@router.post(RUN_PATH + "/retry/plan")
def plan_retry(
    installation: Running, name: str, run_id: RunId, body: Retry | None = None
) -> dict[str, list[str]]:
    """The `steps` that this retry would run."""
    return {"steps": _plan(installation, name, run_id, body or Retry()).steps}


@router.patch(RUN_PATH + "/steps/{stepName}/status")
@router.post(RUN_PATH + "/steps/{stepName}/status", name="mark_by_post")
def mark(installation: Running, name: str, run_id: RunId, step: StepName, body: Mark) -> responses.RunSummary:
    """Set a step's result, as a new attempt."""
    marked = repair.mark(installation, name, run_id, step, _RESULTS[body.status], body.outputs, body.note)
    return run_views.with_reasons(installation, [marked])[0]


@router.post("/bulk/{verb}")
def act_in_bulk(
    installation: Running, verb: bulk.Verb, wanted: RunFilter, body: Bulk, name: str = ""
) -> BulkResult:
    """Retry or stop many runs. A dry run counts them, and lists the first hundred."""
    if body.all == bool(body.runs):
        raise InvalidError('give either "runs", or "all": true')
    if body.runs:
        chosen = bulk.named(installation, verb, [(each.name, each.dag_run_id) for each in body.runs])
    else:
        chosen = bulk.matching(installation, verb, wanted._replace(dag=name)) if wanted else []
    if body.dry_run:
        return {
            "matched": len(chosen),
            "done": 0,
            "dagRuns": run_views.with_reasons(installation, chosen[:_LISTED]),
        }
    return {"matched": len(chosen), "done": bulk.act(installation, verb, chosen, body.note)}


def _plan(installation: Installation, name: str, run_id: str, body: Retry) -> repair.Plan:
    if body.dag_run_id and run_id not in (body.dag_run_id, history.LATEST):
        raise InvalidError("dagRunId in the body is not the run in the path")
    file = dags.find_listed(installation, name) if body.current else None
    wish = repair.Wish(body.step_name, body.include_downstream, file, body.note)
    return repair.plan(installation, name, body.dag_run_id or run_id, wish)
