"""One of Dagu's runs, read from its folder and put in our terms."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import UNMET, Trigger
from dagu_common.text import shorten
from dagu_coordinator.operations.imports.dagu_files import Node, Status, UnreadableError, read_status
from dagu_coordinator.operations.imports.dagu_home import Complain, attempt_folders, stamp_of
from dagu_coordinator.store.imports import PastAttempt
from dagu_coordinator.store.records import Cause

# Dagu's numbers for the states of a run.
NOT_STARTED, RUNNING, FAILED, ABORTED, SUCCEEDED, QUEUED, PARTIAL, WAITING, REJECTED = range(9)
_ENDINGS = {
    NOT_STARTED: (pb.ABORTED, "it never started in Dagu"),
    RUNNING: (pb.FAILED, "Dagu stopped while it ran, so its result is unknown"),
    FAILED: (pb.FAILED, ""),
    ABORTED: (pb.ABORTED, ""),
    SUCCEEDED: (pb.SUCCEEDED, ""),
    QUEUED: (pb.ABORTED, "it was still queued in Dagu"),
    PARTIAL: (pb.PARTIALLY_SUCCEEDED, ""),
    WAITING: (pb.ABORTED, "it was waiting for a person in Dagu"),
    REJECTED: (pb.ABORTED, "it was rejected"),
}
_STEP_STATES = {
    **dict.fromkeys((1, 2, 9), pb.FAILED),  # One that was running or retrying fails with its run.
    **dict.fromkeys((3, 7, 8), pb.ABORTED),
    4: pb.SUCCEEDED,
    5: pb.SKIPPED,
    6: pb.PARTIALLY_SUCCEEDED,
}
_KINDS = (Trigger.SCHEDULER, Trigger.MANUAL, Trigger.WEBHOOK, Trigger.SUBDAG, Trigger.RETRY, Trigger.CATCHUP)
_TRIGGERS: dict[int | str, Trigger] = {**dict(enumerate(_KINDS, 1)), **{each.value: each for each in _KINDS}}


class SourceAttempt(NamedTuple):
    folder: str
    status: Status


class Log(NamedTuple):
    number: int  # Of the attempt that wrote it.
    step: str
    stream: str
    path: str  # As Dagu wrote it.


@dataclass(frozen=True)
class SourceRun:
    folder: str
    created_at: int
    attempts: list[SourceAttempt]

    @property
    def status(self) -> Status:
        return self.attempts[-1].status

    @property
    def version(self) -> str:
        """It changes when Dagu takes the run further."""
        return f"{os.path.basename(self.attempts[-1].folder)}/{self.status.status}"

    @property
    def trigger(self) -> Trigger:
        return _TRIGGERS.get(self.attempts[0].status.trigger_type, Trigger.MANUAL)

    @property
    def scheduled_at(self) -> int | None:
        return next(filter(None, (each.status.schedule_time for each in self.attempts)), None)

    @property
    def params(self) -> dict[str, str]:
        given = next(filter(None, (each.status.params_list for each in reversed(self.attempts))), [])
        pairs = (re.fullmatch(r"(?s)(?:([\w.-]+)=)?(.*)", shorten(each, 1 << 20)) for each in given)
        return {pair[1] or str(number): pair[2] for number, pair in enumerate(pairs, 1) if pair}

    @property
    def labels(self) -> tuple[str, ...]:
        given = next(filter(None, (each.status.labels or each.status.tags for each in self.attempts)), [])
        return tuple(shorten(" ".join(label.split()), 255) for label in given)

    def callers(self) -> dict[str, str]:
        """The step that started each child, by the child's run id."""
        return {
            child.dag_run_id: name
            for attempt in self.attempts
            for name, node in (*_steps(attempt.status), *_handlers(attempt.status))
            for child in (*node.children, *node.children_repeated)
        }

    def converted(self) -> tuple[list[PastAttempt], list[Log]]:
        """A step that a retry kept names the log of the attempt that ran it."""
        logs: dict[str, Log] = {}
        attempts: list[PastAttempt] = []
        for number, (folder, status) in enumerate(self.attempts, 1):
            queued_at = stamp_of(folder) if attempts else self.created_at
            queued_at = min(queued_at, status.started_at or queued_at)  # The latter is in whole seconds.
            ours = _run_status(status, queued_at)
            for found, target in ((_steps(status), ours.steps), (_handlers(status), ours.handlers)):
                for name, node in found:
                    for stream, path in (("stdout", node.stdout), ("stderr", node.stderr)):
                        if path and node.status:
                            logs.setdefault(path, Log(number, name, stream, path))
                    ran_in = logs[node.stdout].number if node.stdout in logs else number
                    target.append(_step_status(name, node, ran_in, ours))
            ours.error = ours.error or _first_failure(ours)
            is_automatic = attempts and status.auto_retry_count > attempts[-1].retries_used
            cause = Cause.AUTOMATIC if is_automatic else Cause.MANUAL if attempts else Cause.FIRST
            worker = shorten(status.worker_id, 200)
            attempts.append(PastAttempt(ours, cause, queued_at, worker, status.auto_retry_count))
        return attempts, list(logs.values())


def read_run(folder: str, complain: Complain) -> SourceRun | None:
    """None if it has no attempt that can be read."""
    attempts = []
    try:
        folders = attempt_folders(folder)
    except UnreadableError as error:
        complain(str(error))
        return None
    for each in folders:
        try:
            attempts.append(SourceAttempt(each, read_status(os.path.join(each, "status.jsonl"))))
        except UnreadableError as error:
            complain(str(error))
    if not attempts:
        return None
    attempts = [each._replace(status=_as_it_ended(each.status)) for each in attempts]
    # Dagu has one attempt for the wait in a queue, and another for the work.
    real = [each for each in attempts[:-1] if each.status.status != QUEUED]
    return SourceRun(folder, stamp_of(folders[0]), [*real, attempts[-1]])


def _as_it_ended(status: Status) -> Status:
    """To queue a retry, Dagu writes over the attempt that failed, and counts the retry there already."""
    if status.status != QUEUED or not any(node.status for node in status.nodes):
        return status
    trigger = Trigger.SCHEDULER if status.schedule_time else Trigger.MANUAL
    used = max(0, status.auto_retry_count - 1)
    changes = {"status": FAILED, "trigger_type": trigger.value, "auto_retry_count": used}
    return status.model_copy(update=changes | {"auto_retry_limit": max(used + 1, status.auto_retry_limit)})


def _steps(status: Status) -> Iterator[tuple[str, Node]]:
    return ((shorten(node.step.name, 255), node) for node in status.nodes)


def _handlers(status: Status) -> Iterator[tuple[str, Node]]:
    named = {
        "onInit": status.on_init,
        "onSuccess": status.on_success,
        "onFailure": status.on_failure,
        "onAbort": status.on_abort or status.on_cancel,
        "onExit": status.on_exit,
    }
    return ((name, node) for name, node in named.items() if node and node.status)


def last_seen(status: Status, queued_at: int) -> int:
    """When it finished or, if it never did, when it was last known to be at work."""
    times = (time for node in status.nodes for time in (node.started_at, node.finished_at))
    return max(queued_at, status.started_at, status.finished_at or max(times, default=0))


def _run_status(status: Status, queued_at: int) -> pb.DAGRunStatus:
    state, error = _ENDINGS[status.status]
    unmet = next((f"{UNMET}: {each.error}" for each in status.preconditions if each.error), "")
    return pb.DAGRunStatus(
        state=state,
        error=shorten(status.error or error or unmet, 2000),
        started_at=status.started_at,
        finished_at=last_seen(status, queued_at),
    )


def _step_status(name: str, node: Node, number: int, run: pb.DAGRunStatus) -> pb.StepStatus:
    step = pb.StepStatus(name=name, state=_STEP_STATES.get(node.status, pb.NOT_STARTED))
    if step.state == pb.NOT_STARTED:
        return step
    step.attempt, step.retries, step.executions = number, node.retry_count, node.done_count
    step.started_at = node.started_at
    step.finished_at = node.finished_at or (node.started_at and run.finished_at)
    # The rest of the error is a copy of the end of its log.
    error = node.error.partition("\nrecent stderr")[0] if node.finished_at else node.error or run.error
    step.error = shorten(error, 2000)
    if code := re.search(r"exit status ([0-9]{1,3})\b", step.error):
        step.exit_code = int(code[1])
    for variable, assignment in node.output_variables.items():
        if not variable.startswith("DAGU_"):
            with suppress(UnicodeError):
                step.outputs.add(name=variable, data=assignment.removeprefix(f"{variable}=").encode())
    return step


def _first_failure(run: pb.DAGRunStatus) -> str:
    failed = (step for step in (*run.steps, *run.handlers) if step.state == run.state == pb.FAILED)
    return next((shorten(f'step "{step.name}" failed: {step.error}', 2000) for step in failed), "")
