"""Reading and amending the status that a worker reports."""

from collections.abc import Iterator
from typing import Any

from dagu_common.clock import format_elapsed, rfc3339
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.text import format_size, shorten

MAX_WARNINGS = 20


def all_steps(status: pb.DAGRunStatus) -> Iterator[pb.StepStatus]:
    """Steps, `foreach` body steps and handlers: everything that can have a log."""
    yield from status.steps
    yield from status.items
    yield from status.handlers


def mark_failed(status: pb.DAGRunStatus, error: str, now: int) -> None:
    """Fail a run from outside, along with whatever it was running."""
    status.state, status.error, status.finished_at = pb.FAILED, error, now
    for step in all_steps(status):
        if step.state in (pb.QUEUED, pb.RUNNING, pb.RETRYING):
            step.state, step.error, step.finished_at = pb.FAILED, error, now


def is_asking(step: pb.StepStatus) -> bool:
    """Whether it has done its work, and waits for a person."""
    return step.state == pb.WAITING and step.wait.kind in (pb.Wait.APPROVAL, pb.Wait.TASK)


def describe_wait(step: pb.StepStatus) -> str:
    """Such as `step "deploy" waits for approval`."""
    until = rfc3339(step.wait.until)
    what = {
        pb.Wait.APPROVAL: "for approval",
        pb.Wait.TASK: "for a person",
        pb.Wait.RETRY: f"to be retried at {until}",
        pb.Wait.REPEAT: f"to be repeated at {until}",
        pb.Wait.CHILD: "for a child run that is waiting",
    }
    return f'step "{step.name}" waits {what.get(step.wait.kind, f"until {until}")}'


def describe_answer(answer: pb.Answer) -> str:
    """Such as `rejected by ann: not on a Friday`."""
    verb = pb.Answer.Kind.Name(answer.kind).lower().replace("_", " ")
    text = answer.reason if answer.kind == pb.Answer.TIMED_OUT else f"{verb} by {answer.by}"
    return f"{text}: {answer.reason}" if answer.reason and answer.by else text


def add_warning(status: pb.DAGRunStatus, text: str) -> None:
    text = shorten(text, 500)
    if len(status.warnings) < MAX_WARNINGS and text not in status.warnings:
        status.warnings.append(text)


def outputs_of(status: pb.DAGRunStatus) -> list[pb.Value]:
    """The values that leave a run. Declared step outputs stay inside it."""
    leaving = (pb.Value.VARIABLE, pb.Value.PUBLISHED)
    steps = (*status.steps, *status.handlers)
    return [value for step in steps for value in step.outputs if value.kind in leaving]


def describe_outcome(step: pb.StepStatus) -> str:
    """Such as `failed in 1.2s after 2 retries: exit status 3`."""
    text = State.of(step.state).replace("_", " ")
    if step.started_at and step.finished_at and step.state not in (pb.SKIPPED, pb.WAITING):
        text += f" in {format_elapsed(step.finished_at - step.started_at)}"
    if step.retries:
        text += f" after {step.retries} {'retry' if step.retries == 1 else 'retries'}"
    return f"{text}: {step.error}" if step.error else text


def describe_usage(step: pb.StepStatus) -> str:
    """Such as `1.2s CPU, 48 MiB`."""
    cpu = f"{format_elapsed(step.cpu_ms)} CPU" if step.HasField("cpu_ms") else ""
    memory = (
        f"{'under ' * step.peak_is_bound}{format_size(step.peak_memory >> 10 << 10)}"
        if step.peak_memory
        else ""
    )
    return ", ".join(filter(None, (cpu, memory)))


def usage_record(step: pb.StepStatus) -> dict[str, Any]:
    """As the CLI and the API give it. What was not measured is left out."""
    cpu = {"cpuSeconds": step.cpu_ms / 1000} if step.HasField("cpu_ms") else {}
    memory = {"peakMemoryBytes": step.peak_memory, "peakMemoryIsBound": step.peak_is_bound}
    return cpu | (memory if step.peak_memory else {})


def run_log(status: pb.DAGRunStatus) -> str:
    """What happened when. It is derived from the status, so the two cannot disagree."""
    events = [(status.started_at, "run started")]
    for step in all_steps(status):
        events.append((step.started_at, f"step {step.name} started"))
        events.append((step.finished_at, f"step {step.name} {describe_outcome(step)}"))
    ending = f"run {State.of(status.state)}"
    events.append((status.finished_at, f"{ending}: {status.error}" if status.error else ending))
    events.sort(key=lambda event: event[0])
    return "".join(f"{rfc3339(at)} {text}\n" for at, text in events if at)
