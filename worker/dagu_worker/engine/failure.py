"""What a handler is told of a failure.

It is read from statuses alone, so a later attempt on another worker comes to the same answer.
"""

from dataclasses import replace

from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.references import FAILURE_VARIABLES, Scope
from dagu_common.workflow.step import Step
from dagu_worker.engine.run import Run


def with_failure(scope: Scope, run: Run, state: pb.State, error: str) -> Scope:
    """What does not apply is set and empty, so that one exit handler serves every outcome."""
    error = error if state in (pb.FAILED, pb.ABORTED, pb.REJECTED) else ""
    step = (
        (_blamed_step(run, error) or _blamed_handler(run, error) or _first_failed(run, error))
        if error
        else None
    )
    step = step or pb.StepStatus(error=error)
    fields = {
        "failure.step_name": step.name,
        "failure.exit_code": str(step.exit_code or ""),
        "failure.error": step.error,
        "failure.log_tail": step.log_tail,
        "failure.run_error": error,
    }
    return replace(
        scope,
        variables={**scope.variables, **{FAILURE_VARIABLES[name]: text for name, text in fields.items()}},
        named={**scope.named, **{f"context.{name}": text for name, text in fields.items()}},
    )


def _blamed_step(run: Run, error: str) -> pb.StepStatus | None:
    failed = (step for step in run.delivery.status.steps if step.state in (pb.FAILED, pb.REJECTED))
    return next((step for step in failed if error.startswith(f'step "{step.name}"')), None)


def _blamed_handler(run: Run, error: str) -> pb.StepStatus | None:
    status = run.task.previous_status if run.task.handlers_only else run.delivery.status
    for event, step in run.dag.handler_on or ():
        if step and error.startswith(f"the {event} handler failed: "):
            return next((each for each in status.handlers if each.name == step.name), None)
    return None


def _first_failed(run: Run, error: str) -> pb.StepStatus | None:
    """For a run that was stopped, timed out or lost. A step that was cut off has the run's error."""
    attempt = run.task.attempt - run.task.handlers_only
    failed = [
        status
        for step, status in zip(run.dag.steps, run.delivery.status.steps, strict=True)
        if status.state == pb.FAILED
        and status.attempt == attempt
        and (status.error == error or not _may_be_forgiven(step, status))
    ]
    return min(failed, key=lambda status: status.finished_at, default=None)


def _may_be_forgiven(step: Step, status: pb.StepStatus) -> bool:
    rule = step.continue_on
    return bool(rule and (rule.failure or rule.output or status.exit_code in rule.exit_code))
