"""Routes about the installation as a whole: health, metrics, queues, workers and services."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import PlainTextResponse, StreamingResponse

from dagu_common import VERSION, clock
from dagu_common.clock import rfc3339
from dagu_common.errors import NotFoundError
from dagu_common.text import shorten
from dagu_coordinator.operations import system
from dagu_coordinator.operations.system import QueueView, SchedulerView, WorkerView
from dagu_coordinator.store.queues import FIRST
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.web import metrics
from dagu_coordinator.web.api import run_views, system_responses
from dagu_coordinator.web.api.dependencies import PageSize, Reading
from dagu_coordinator.web.api.maintenance import hold_view

router = APIRouter(tags=["system"])


@router.head("/health", include_in_schema=False)
@router.get(
    "/health", responses={503: {"model": system_responses.Health, "description": "A loop is not advancing"}}
)
async def get_health(
    request: Request,
    response: Response,
    strict: Annotated[bool, Query(description="Answer 503 when it is degraded too.")] = False,
) -> system_responses.Health:
    """Anyone may ask, so it names the failing loops and the kinds of warning, without their reasons."""
    health = request.app.state.health
    failing = sorted(health.problems())
    view: system_responses.Health = {
        "status": health.status(),
        "version": VERSION,
        "uptime": int(request.app.state.metrics.uptime),
        "timestamp": rfc3339(clock.now()),
    }
    if failing:
        view["failing"] = failing
    if health.warnings:
        view["warnings"] = sorted(health.warnings)
    if failing or (strict and health.degraded):
        response.status_code = 503
    return view


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(request: Request) -> Response:
    """Prometheus metrics."""
    return StreamingResponse(request.app.state.metrics.pieces(), media_type=metrics.CONTENT_TYPE)


@router.get("/queues")
def list_queues(installation: Reading) -> system_responses.Queues:
    """The configured queues, and any other that has runs."""
    queues, by_queue = system.overview(installation).queues, defaultdict(list)
    for run in system.running(installation):
        by_queue[run.queue].append(run)
    capacity = sum(queue.limit for queue in queues)
    used = sum(min(queue.running, queue.limit) for queue in queues)
    return {
        "queues": [_queue(queue, by_queue[queue.name]) for queue in queues],
        "summary": {
            "totalQueues": len(queues),
            "totalRunning": sum(queue.running for queue in queues),
            "totalQueued": sum(queue.queued for queue in queues),
            "totalCapacity": capacity,
            "utilizationPercentage": round(100 * used / capacity, 1) if capacity else 0,
        },
    }


@router.get("/queues/{name:path}/items")
def list_queued(
    installation: Reading,
    name: str,
    limit: PageSize = 100,
    cursor: Annotated[str, Query(pattern="^([0-9]-[0-9]{1,18}(--?[0-9]{1,4})?)?$")] = "",
) -> system_responses.QueuePage:
    """The runs that wait in a queue, in order, each with why."""
    priority, attempt, rank = map(int, [*(cursor or "0-0").split("-", 2), "0"][:3])
    found = system.queued(installation, name, limit + 1, (priority, rank, attempt) if cursor else FIRST)
    page: system_responses.QueuePage = {
        "items": [run_views.summary(run, reason) for run, reason in found[:limit]]
    }
    if len(found) > limit:
        last, _ = found[limit - 1]
        page["nextCursor"] = f"{last.priority}-{last.id}-{last.rank}"
    return page


@router.get("/queues/{name:path}")
def get_queue(installation: Reading, name: str) -> system_responses.Queue:
    for queue in system.overview(installation).queues:
        if queue.name == name:
            return _queue(queue, [run for run in system.running(installation) if run.queue == name])
    raise NotFoundError(f'the queue "{shorten(name, 200)}" is not configured and has no runs')


@router.get("/workers")
def list_workers(installation: Reading) -> system_responses.Workers:
    """The remote workers."""
    workers, by_worker = system.overview(installation).workers, defaultdict(list)
    for run in system.running(installation):
        by_worker[run.worker_id].append(run)
    return {
        "workers": [_worker(each, by_worker[each.id]) for each in workers if not each.local],
        "errors": [],
    }


@router.get("/services/scheduler")
def list_schedulers(installation: Reading) -> system_responses.Schedulers:
    """The active scheduler, the standbys as `inactive`, and the catch-up that is under way."""
    overview = system.overview(installation)
    view: system_responses.Schedulers = {
        "schedulers": [_scheduler(each) for each in overview.schedulers],
        "backlog": overview.backlog,
        "warnings": [each.message for each in overview.troubles],
    }
    if progress := overview.catchup:
        view["catchup"] = {"startedAt": rfc3339(progress.started_at), **system.catchup_counts(progress)}
    return view


@router.get("/services/coordinator")
def list_coordinators(installation: Reading) -> dict[str, list[system_responses.Coordinator]]:
    """The processes that serve workers, under `coordinators`. A standby scheduler serves them too."""
    schedulers = system.overview(installation).schedulers
    return {"coordinators": [_coordinator(each) for each in schedulers if each.address]}


def _queue(queue: QueueView, running: Sequence[Attempt]) -> system_responses.Queue:
    view: system_responses.Queue = {
        "name": queue.name,
        "type": "global" if queue.configured else "dag-based",
        "runningCount": queue.running,
        "queuedCount": queue.queued,
        "running": [run_views.summary(run) for run in running],
    }
    if queue.limit:
        view["maxConcurrency"] = queue.limit
    return view


def _worker(worker: WorkerView, running: Sequence[Attempt]) -> system_responses.Worker:
    view: system_responses.Worker = {
        "id": worker.id,
        "labels": worker.labels,
        "totalPollers": worker.slots,
        "busyPollers": worker.running,
        "runningTasks": [
            {"dagName": run.dag, "dagRunId": run.run_id, "startedAt": run_views.instant(run.started_at)}
            for run in running
        ],
        "lastHeartbeatAt": rfc3339(worker.seen_at),
        "healthStatus": worker.health,
        "status": worker.status,
    }
    if worker.cordon:
        view["cordon"] = hold_view(worker.cordon)
    return view


def _scheduler(scheduler: SchedulerView) -> system_responses.Scheduler:
    """The real instance id fences its local worker's reports, so it is not shown."""
    return {
        "instanceId": f"{scheduler.host}@{scheduler.pid}",
        "host": scheduler.host,
        "status": "active" if scheduler.active else "inactive",
        "startedAt": rfc3339(scheduler.started_at),
    }


def _coordinator(scheduler: SchedulerView) -> system_responses.Coordinator:
    host, _, port = scheduler.address.rpartition(":")
    return {**_scheduler(scheduler), "host": host.strip("[]"), "port": int(port), "status": "active"}
