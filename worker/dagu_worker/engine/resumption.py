"""Which steps of an attempt start from what an earlier attempt left."""

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.protocol.status import is_asking
from dagu_worker.engine.flow import Flow
from dagu_worker.engine.run import Run


def resume(run: Run) -> Flow:
    task, whole = run.task, run.delivery.status
    statuses = [whole.steps.add(name=step.name) for step in run.dag.steps]
    flow = Flow(run, run.dag.steps, statuses, reported=True)
    if task.previous_status.artifacts:
        whole.artifacts = task.previous_status.artifacts
    if task.continues:
        whole.warnings.extend(task.previous_status.warnings)
    previous = {status.name: status for status in task.previous_status.steps}
    rewound = _rewound(run, previous)
    for index, status in enumerate(statuses):
        before = previous.get(status.name, status)
        take = flow.keep if _is_kept(task, before) else flow.carry if _is_carried(task, before) else None
        if take and status.name not in rewound:
            if before is not status:
                status.CopyFrom(before)
            take(index)
    return flow


def _rewound(run: Run, previous: dict[str, pb.StepStatus]) -> set[str]:
    """By the push-backs that no attempt has acted on yet."""
    asked = {(each.name, each.attempt) for each in previous.values() if is_asking(each)}
    fresh = (names for answer, _, names in run.push_backs if (answer.step, answer.asked_in) in asked)
    return set() if run.task.handlers_only else {name for names in fresh for name in names}


def _is_kept(task: pb.Task, before: pb.StepStatus) -> bool:
    """Whether a step keeps the result that it had before this attempt, and does not run."""
    if task.handlers_only:
        return True
    if task.continues and before.state == pb.WAITING:  # Or nothing would ever act on its answer.
        return False
    if task.only_step:
        return before.name != task.only_step and before.name not in task.also_steps
    return State.of(before.state).successful and not task.continues


def _is_carried(task: pb.Task, before: pb.StepStatus) -> bool:
    """A retry asks a question again without running its step again, unless it is of that very step."""
    if task.continues:
        return bool(before.started_at)
    return is_asking(before) and not task.only_step
