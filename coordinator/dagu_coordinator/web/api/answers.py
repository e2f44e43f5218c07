"""Routes for what steps ask of people: the inbox, approvals and human tasks."""

from typing import Annotated, Any, NotRequired

from fastapi import APIRouter, Body, Depends, Path, Query
from typing_extensions import TypedDict

from dagu_common.errors import ConflictError, InvalidError
from dagu_common.json_text import parse_json, to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.operations import answers, history
from dagu_coordinator.operations.answers import Answered, Target
from dagu_coordinator.web.api import answer_views, bodies
from dagu_coordinator.web.api.answer_views import Question
from dagu_coordinator.web.api.dependencies import CHILD_PATH, RUN_PATH, PageSize, Reading, RunId, Running

router = APIRouter(tags=["answers"])
_Step = Annotated[str, Path(alias="stepName", description="A step's name or id.")]
_AskedIn = Annotated[
    int | None,
    Query(ge=1, le=2**31, description="The question's `attempt`. No later question is answered then."),
]


class OpenQuestion(Question):
    name: str
    dagRunId: str


class Inbox(TypedDict):
    questions: list[OpenQuestion]
    total: int
    nextCursor: NotRequired[str]


class StepAnswered(TypedDict):
    dagRunId: str
    stepName: str
    resumed: bool
    approvalIteration: int
    subDAGRunId: NotRequired[str]


class TaskResumed(TypedDict):
    dagName: str
    dagRunId: str
    queued: bool


class TaskCompleted(TaskResumed):
    stepId: str
    alreadyCompleted: bool
    remainingWaitingSteps: int


@router.get("/inbox")
def list_questions(
    installation: Reading, limit: PageSize = 100, cursor: Annotated[str, Query(pattern="^[0-9]{0,18}$")] = ""
) -> Inbox:
    """The open questions of every run, oldest first."""
    found = answers.inbox(installation, int(cursor or 0), limit + 1)
    page: Inbox = {
        "questions": [
            {**answer_views.question(asked), "name": run.dag, "dagRunId": run.run_id}
            for run, asked in found[:limit]
        ],
        "total": answers.count_open(installation),
    }
    if len(found) > limit:
        page["nextCursor"] = str(found[limit - 1].asked.id)
    return page


def _of_run(_: Running, name: str, run_id: RunId, step: _Step, attempt: _AskedIn = None) -> Target:
    return _target(name, run_id, step, attempt)


def _of_child(
    installation: Running,
    name: str,
    run_id: RunId,
    child_id: Annotated[str, Path(alias="subDAGRunId")],
    step: _Step,
    attempt: _AskedIn = None,
) -> Target:
    child = history.descendant(installation, name, run_id, child_id)
    return _target(child.dag, child.run_id, step, attempt)


def _add_routes(path: str, kind: str, named: Any) -> None:
    path += "/steps/{stepName:path}"

    def told(done: Answered, run_id: str) -> StepAnswered:
        view: StepAnswered = {
            "dagRunId": done.run.run_id,
            "stepName": done.question.step,
            "resumed": done.resumed,
            "approvalIteration": done.push_backs,
        }
        return {**view, "dagRunId": run_id, "subDAGRunId": done.run.run_id} if kind == "child" else view

    @router.post(path + "/approve", name=f"approve_{kind}_step")
    def approve(
        installation: Running, run_id: RunId, body: bodies.Inputs | None = None, target: Target = named
    ) -> StepAnswered:
        """Let the run go on. The inputs become variables of the steps that follow."""
        return told(answers.approve(installation, target, body.inputs if body else {}), run_id)

    @router.post(path + "/reject", name=f"reject_{kind}_step")
    def reject(
        installation: Running, run_id: RunId, body: bodies.Rejection | None = None, target: Target = named
    ) -> StepAnswered:
        """End the run as rejected."""
        return told(answers.reject(installation, target, body.reason if body else ""), run_id)

    @router.post(path + "/push-back", name=f"push_back_{kind}_step")
    def push_back(
        installation: Running, run_id: RunId, body: bodies.Inputs | None = None, target: Target = named
    ) -> StepAnswered:
        """Have the step run again with these inputs, and ask again."""
        return told(answers.push_back(installation, target, body.inputs if body else {}), run_id)


_add_routes(RUN_PATH, "run", Depends(_of_run))
_add_routes(CHILD_PATH, "child", Depends(_of_child))


@router.post(RUN_PATH + "/human-tasks/{stepId}/complete")
def complete_task(
    installation: Running,
    name: str,
    run_id: RunId,
    step: Annotated[str, Path(alias="stepId")],
    given: Annotated[dict[str, Any], Body(description="The form's values, or `{}`.")],
    attempt: _AskedIn = None,
    as_texts: Annotated[
        bool, Query(alias="asTexts", description="Read each value, a string, as the type of its field.")
    ] = False,
) -> TaskCompleted:
    """Complete a human task. Repeating it with the same values changes nothing."""
    try:
        parse_json(to_json(given))  # The framework's parser also takes NaN, and nesting of any depth.
    except (ValueError, RecursionError) as error:
        raise InvalidError(f"the body is not valid JSON: {error}") from None
    if as_texts and not all(isinstance(each, str) for each in given.values()):
        raise InvalidError("with asTexts, every value must be a string")
    done = answers.complete(
        installation, _target(name, run_id, step, attempt)._replace(is_id=True), given, as_texts=as_texts
    )
    return {
        "dagName": done.run.dag,
        "dagRunId": done.run.run_id,
        "stepId": done.question.step_id,
        "alreadyCompleted": not done.is_new,
        "queued": done.resumed,
        "remainingWaitingSteps": done.still_open,
    }


@router.post(RUN_PATH + "/human-tasks/resume")
def resume_after_tasks(installation: Running, name: str, run_id: RunId) -> TaskResumed:
    """Confirm that the run was queued to go on. That is committed with the last answer, so it never lags."""
    found = history.details(installation, name, run_id)
    run = found.attempt
    if waiting := [each.question.step for each in found.questions if not each.answer]:
        raise ConflictError(f'step "{waiting[0]}" of run {run.run_id} still waits for an answer')
    if not any(each.answer and each.answer.kind == pb.Answer.COMPLETED for each in found.questions):
        raise ConflictError(f"run {run.run_id} of {run.dag} has no completed human task")
    return {"dagName": run.dag, "dagRunId": run.run_id, "queued": False}


def _target(dag: str, run_id: str, step: str, asked_in: int | None) -> Target:
    if not step.strip():  # That would answer whichever question is open.
        raise InvalidError("the step's name must not be blank")
    return Target(dag, run_id, step, asked_in or 0)
