"""The shapes of answers about the installation as a whole."""

from typing import Literal, NotRequired

from typing_extensions import TypedDict

from dagu_coordinator.web.api.responses import Errors, RunSummary, Warned


class Health(TypedDict):
    status: str
    version: str
    uptime: int
    timestamp: str
    failing: NotRequired[list[str]]
    warnings: NotRequired[list[str]]


class Queue(TypedDict):
    name: str
    type: str
    maxConcurrency: NotRequired[int]
    runningCount: int
    queuedCount: int
    running: list[RunSummary]


class QueueTotals(TypedDict):
    totalQueues: int
    totalRunning: int
    totalQueued: int
    totalCapacity: int
    utilizationPercentage: float


class Queues(TypedDict):
    queues: list[Queue]
    summary: QueueTotals


class QueuePage(TypedDict):
    items: list[RunSummary]
    nextCursor: NotRequired[str]


class PoolUse(TypedDict):
    name: str
    dagRunId: str
    step: str
    units: int
    since: str


class Pool(TypedDict):
    kind: Literal["pool", "lock", "rate"]
    name: str
    size: int
    used: int
    period: NotRequired[str]
    holders: list[PoolUse]
    waiters: list[PoolUse]


class Hold(TypedDict):
    by: str
    at: str
    reason: str
    until: str


class Maintenance(TypedDict):
    paused: bool
    pause: NotRequired[Hold]
    cordons: dict[str, Hold]


class Worker(TypedDict):
    id: str
    labels: dict[str, str]
    totalPollers: int
    busyPollers: int
    runningTasks: list[dict[str, str]]
    lastHeartbeatAt: str
    healthStatus: str
    status: str
    cordon: NotRequired[Hold]


class Workers(Errors):
    workers: list[Worker]


class Scheduler(TypedDict):
    instanceId: str
    host: str
    status: str
    startedAt: str


class Schedulers(Warned):
    schedulers: list[Scheduler]
    backlog: int
    catchup: NotRequired[dict[str, int | str]]


class Coordinator(Scheduler):
    port: int
