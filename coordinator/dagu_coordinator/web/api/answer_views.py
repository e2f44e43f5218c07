"""Questions and their answers as the API shows them: whole, and as the fields of Dagu's nodes."""

import json
from collections.abc import Sequence
from typing import Any, Literal, NotRequired, cast

from typing_extensions import TypedDict

from dagu_common.clock import rfc3339
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.operations import answers
from dagu_coordinator.store.questions import Asked


class Answer(TypedDict):
    kind: Literal["approved", "rejected", "pushed_back", "completed", "timed_out"]
    by: str
    at: str
    inputs: dict[str, Any]
    reason: str


class Question(TypedDict):
    step: str
    stepId: str
    kind: Literal["approval", "task"]
    prompt: str
    attempt: int
    askedAt: str
    dueAt: str
    input: list[str]
    required: list[str]
    form: NotRequired[dict[str, Any]]
    answer: NotRequired[Answer]


class PushBack(TypedDict):
    iteration: int
    by: str
    at: str
    inputs: dict[str, str]


class NodeAnswers(TypedDict, total=False):
    approvedAt: str
    approvedBy: str
    approvalInputs: dict[str, str]
    rejectedAt: str
    rejectedBy: str
    rejectionReason: str
    humanTaskCompletedBy: str
    approvalIteration: int
    pushBackInputs: dict[str, str]
    pushBackHistory: list[PushBack]


def question(asked: Asked) -> Question:
    return cast(Question, answers.record_of(asked))


def of_node(status: pb.StepStatus, own: Sequence[Asked]) -> NodeAnswers:
    """An answer to what an earlier attempt made of the step says nothing of this result."""
    given = [each.answer for each in own if each.answer]
    latest = next((each for each in given if each.asked_in == status.attempt), None)
    pushed = [each for each in given if each.kind == pb.Answer.PUSHED_BACK]
    return {**(_verdict(latest) if latest else {}), **(_push_backs(pushed) if pushed else {})}


def _verdict(answer: pb.Answer) -> NodeAnswers:
    by, at = answer.by, rfc3339(answer.at)
    match answer.kind:
        case pb.Answer.APPROVED:
            return {"approvedBy": by, "approvedAt": at, "approvalInputs": json.loads(answer.inputs)}
        case pb.Answer.REJECTED:
            return {"rejectedBy": by, "rejectedAt": at, "rejectionReason": answer.reason}
        case pb.Answer.COMPLETED:
            return {"humanTaskCompletedBy": by}
    return {}


def _push_backs(pushed: Sequence[pb.Answer]) -> NodeAnswers:
    entries: list[PushBack] = [
        {"iteration": number, "by": each.by, "at": rfc3339(each.at), "inputs": json.loads(each.inputs)}
        for number, each in enumerate(pushed, 1)
    ]
    return {
        "approvalIteration": len(entries),
        "pushBackInputs": entries[-1]["inputs"],
        "pushBackHistory": entries,
    }
