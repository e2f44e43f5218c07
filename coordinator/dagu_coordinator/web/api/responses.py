"""The shapes of answers, from which the OpenAPI document is made. An unset time is an empty string."""

from collections.abc import Iterable
from typing import Any, Literal, NotRequired, TypeVar

from typing_extensions import TypedDict

from dagu_coordinator.web.api.answer_views import NodeAnswers, Question


class Error(TypedDict):
    code: str
    message: str


class Errors(TypedDict):
    errors: list[str]


class Step(TypedDict):
    name: str
    id: NotRequired[str]
    description: NotRequired[str]
    depends: NotRequired[list[str]]
    commands: NotRequired[list[dict[str, str]]]
    dir: NotRequired[str]
    output: NotRequired[str]
    call: NotRequired[str]
    timeoutSec: NotRequired[int]
    executorConfig: NotRequired[dict[str, str]]
    approval: NotRequired[dict[str, str | list[str]]]
    humanTask: NotRequired[dict[str, Any]]


class Warned(TypedDict):
    warnings: NotRequired[list[str]]  # Left out when there is none.


class Outcome(TypedDict):
    status: int
    statusLabel: str
    startedAt: str
    finishedAt: str
    error: str


class RunSummary(Outcome, Warned):
    name: str
    dagRunId: str
    queuedAt: str
    scheduleTime: str
    scheduledTime: str  # The same, under the name that the CLI uses.
    triggerType: str
    params: str
    labels: list[str]
    tags: list[str]
    workerId: str
    autoRetryCount: int
    autoRetryLimit: int
    artifactsAvailable: bool
    attempt: int
    queue: str
    priority: int
    concurrencyKey: str
    retryAt: str
    waitingReason: str
    startedBy: str  # The file, or the runs, that triggered it.
    late: str  # `start` or `finish`, if it missed that deadline.


class SubRun(Outcome):
    name: str
    dagName: str
    dagRunId: str
    params: str


class Node(Outcome, NodeAnswers):
    step: Step
    stdout: str
    stderr: str
    retryCount: int
    doneCount: int
    command: str
    queuedMs: int
    exitCode: NotRequired[int]
    cpuSeconds: NotRequired[float]
    peakMemoryBytes: NotRequired[int]
    peakMemoryIsBound: NotRequired[bool]
    waitingReason: NotRequired[str]
    subRuns: NotRequired[list[SubRun]]


class AttemptSummary(Outcome):
    actor: str
    reason: str
    attempt: int
    cause: str
    workerId: str


class RunDetails(RunSummary):
    rootDAGRunName: str
    rootDAGRunId: str
    parentDAGRunName: NotRequired[str]
    parentDAGRunId: NotRequired[str]
    log: str
    nodes: list[Node]
    time: dict[str, int]  # Queued, running and waiting, over all its attempts.
    foreachNodes: list[Node]
    attempts: list[AttemptSummary]
    questions: list[Question]
    onInit: NotRequired[Node]
    onSuccess: NotRequired[Node]
    onFailure: NotRequired[Node]
    onAbort: NotRequired[Node]
    onWait: NotRequired[Node]
    onExit: NotRequired[Node]


class Started(Warned):
    dagRunId: str


class StartedMany(Warned):
    dagRunIds: list[str]


class RunPage(TypedDict):
    dagRuns: list[RunSummary]
    nextCursor: NotRequired[str]


class GridRow(TypedDict):
    name: str
    history: list[int]


class RecentRuns(TypedDict):
    dagRuns: list[RunDetails]
    gridData: list[GridRow]


class Outputs(TypedDict):
    metadata: dict[str, str]
    outputs: dict[str, str]


class Log(TypedDict):
    content: str
    lineCount: int
    totalLines: int
    hasMore: bool
    isEstimate: bool
    size: int


class ArtifactNode(TypedDict):
    name: str
    path: str
    type: Literal["directory", "file"]
    size: NotRequired[int]
    children: NotRequired[list["ArtifactNode"]]


class ArtifactTree(TypedDict):
    items: list[ArtifactNode]


class ArtifactPreview(TypedDict):
    name: str
    path: str
    kind: Literal["markdown", "html", "text", "image", "binary"]
    mimeType: str
    size: int
    tooLarge: bool
    truncated: bool
    content: NotRequired[str]


class DagSummary(TypedDict):
    name: str
    group: NotRequired[str]
    description: NotRequired[str]
    schedule: NotRequired[list[dict[str, str]]]
    params: NotRequired[list[str]]
    defaultParams: NotRequired[str]
    labels: NotRequired[list[str]]
    tags: NotRequired[list[str]]
    queue: NotRequired[str]
    maxActiveRuns: NotRequired[int]
    runConfig: NotRequired[dict[str, bool]]


class DagDetails(DagSummary):
    steps: list[Step]
    handlerOn: dict[str, Step]
    paramDefs: list[dict[str, Any]]
    histRetentionDays: int
    maxActiveSteps: int
    artifacts: NotRequired[dict[str, bool | str]]
    nextRun: NotRequired[str]


class DagStanding(Errors):
    fileName: str
    suspended: bool
    overdue: bool
    nextRun: NotRequired[str]


class ListedDag(DagStanding):
    dag: DagSummary
    latestDAGRun: RunSummary


class Pagination(TypedDict):
    totalRecords: int
    currentPage: int
    totalPages: int
    nextPage: int
    prevPage: int


class DagPage(Errors, Warned):
    dags: list[ListedDag]
    pagination: Pagination


class LocalDag(Errors):
    name: str
    dag: DagDetails


class Renamed(Warned):
    name: str


class DagSpec(Errors):
    spec: str
    revision: str
    valueReferenceNotices: list[str]  # Always empty. Clients generated from Dagu's document require it.
    dag: NotRequired[DagDetails]


class OneDag(DagStanding, DagSpec):
    latestDAGRun: RunDetails
    localDags: list[LocalDag]


class Validation(Errors, Warned):
    valid: bool
    dag: NotRequired[DagDetails]


W = TypeVar("W", bound=Warned)


def warned(answer: W, warnings: Iterable[str]) -> W:
    if found := list(dict.fromkeys(warnings)):
        answer["warnings"] = found
    return answer
