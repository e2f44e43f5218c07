"""Runs and workers as the CLI prints them in JSON and CSV. The keys are part of what we offer."""

from typing import Any

from dagu_cli.output import elapsed, instant
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import describe_usage, usage_record
from dagu_common.workflow.param_text import format_params
from dagu_coordinator.operations.system import WorkerView
from dagu_coordinator.store.records import Attempt

CSV_COLUMNS = (
    *("name", "dagRunId", "status", "triggerType", "scheduledTime", "startedAt", "finishedAt"),
    *("attempt", "workerId", "error", "duration", "params"),
)


def run_record(run: Attempt) -> dict[str, Any]:
    return {
        "name": run.dag,
        "dagRunId": run.run_id,
        "status": run.state,
        "triggerType": run.trigger_type.value,
        "scheduledTime": instant(run.scheduled_at),
        "queuedAt": instant(run.queued_at),
        "startedAt": instant(run.started_at),
        "finishedAt": instant(run.finished_at),
        "duration": elapsed(run.started_at, run.finished_at),
        "attempt": run.number,
        "retryAt": instant(run.retry_at),
        "workerId": run.worker_id,
        "queue": run.queue,
        "params": format_params(run.param_values),
        "labels": run.label_list,
        "error": run.error,
        "startedBy": run.started_by,
        "late": run.late,
        "actor": run.actor,
        "reason": run.reason,
        "priority": -run.rank,
        "concurrencyKey": run.concurrency_key,
    }


def step_record(step: pb.StepStatus) -> dict[str, Any]:
    return {
        "name": step.name,
        "status": State.of(step.state),
        "startedAt": instant(step.started_at),
        "finishedAt": instant(step.finished_at),
        "duration": elapsed(step.started_at, step.finished_at),
        "exitCode": step.exit_code if step.HasField("exit_code") else None,
        "retries": step.retries,
        **usage_record(step),
        "usage": describe_usage(step),
        "attempt": step.attempt or None,
        "error": step.error,
        "command": step.command,
        "queuedMs": step.queued_ms,
        "outputs": {value.name: value.data.decode(errors="replace") for value in step.outputs},
    }


def worker_record(worker: WorkerView) -> dict[str, object]:
    return {
        "id": worker.id,
        "status": worker.status,
        "labels": worker.labels,
        "activeRuns": worker.running,
        "maxActiveRuns": worker.slots,
        "lastHeartbeatAt": instant(worker.seen_at),
        "cordoned": worker.cordon is not None,
    }
