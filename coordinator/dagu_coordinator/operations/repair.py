"""Retrying a run, and setting a step's result. Each adds an attempt, and changes no earlier one."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from dagu_common.errors import ConflictError, InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.states import LEFT_TO_RUN, State
from dagu_common.text import did_you_mean, shorten, to_bytes
from dagu_common.workflow.approvals import from_here_on
from dagu_common.workflow.step import Step
from dagu_coordinator.operations import answers, control, history, launch
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.operations.history import Details
from dagu_coordinator.runs import changes
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import records, repairs, runs, statuses
from dagu_coordinator.store.records import ANYWHERE, LOCAL, Attempt, Cause
from dagu_coordinator.store.runs import NewRun, Repair
from dagu_coordinator.store.transaction import Tx

if TYPE_CHECKING:
    from dagu_coordinator.catalog.dag_file import DagFile

MAX_NOTE_BYTES, _MAX_OUTPUT_BYTES = 1000, 64 << 10


class Wish(NamedTuple):
    step: str = ""
    downstream: bool = False
    current: "DagFile | None" = None  # The file to take in place of the run's own.
    note: str = ""


class Plan(NamedTuple):
    run: Attempt
    steps: list[str]  # Those that will run, as far as their conditions and dependencies let them.
    only_step: str
    resume: bool
    repair: Repair
    inputs: NewRun | None  # If they are to be replaced.


def plan(installation: Installation, dag: str, run_id: str, wish: Wish) -> Plan:
    """It changes no run, so a caller can show it first."""
    found = _repairable(installation, dag, run_id)
    run, repair = found.attempt, Repair(actor().name, shorten(wish.note, MAX_NOTE_BYTES))
    if wish.downstream and not wish.step:
        raise InvalidError("name the step whose dependents are to run again")
    steps, new, changed = history.defined_steps(installation, run), None, list[str]()
    if wish.current:
        new, changed = _current(installation, run, wish.current)
        steps, repair = wish.current.dag.steps, repair._replace(is_current=True)
    names = [step.name for step in steps]
    only_step = _named_today(steps, wish.step) if wish.current else ""
    if wish.step and not only_step:
        only_step = _own_step(installation, found, wish.step, "retried alone")
    if only_step and names and only_step not in names:
        raise ConflictError(f'the file no longer has a step "{only_step}"')
    if only_step and not wish.current:
        chosen = from_here_on(steps, only_step) if wish.downstream else {only_step}
        answers.refuse_bypass(installation, found, chosen)
        also = [name for name in names if name in chosen and name != only_step]
        return Plan(run, [only_step, *also], only_step, True, repair._replace(again=also), None)
    again = {*changed, *(from_here_on(steps, only_step) if only_step else ())}
    resume = bool(wish.current) or run.state is not State.SUCCEEDED
    kept = {each.name for each in found.status.steps if resume and _is_done(each)} - again
    if not (left := [name for name in names if name not in kept]) and wish.current and run.completed:
        raise ConflictError(f"no step of {run.dag} has changed since run {run.run_id} succeeded")
    return Plan(run, left, "", resume, repair._replace(again=sorted(again)), new)


def retry(installation: Installation, planned: Plan, here: str = "") -> Attempt:
    """`here` is the instance of a worker in this process."""

    def add(tx: Tx) -> Attempt:
        run = records.by_id(tx, planned.run.id) or planned.run  # An import may have renumbered it.
        if planned.inputs:
            repairs.redefine(tx, run, planned.inputs)
        selector = runs.selector_of(tx, run.run)
        is_bound = run.parent and selector not in (ANYWHERE, LOCAL)  # A child's labels hold in every mode.
        placement = control.at_once(tx, selector, "" if is_bound else here) if here else runs.ORDINARY
        runs.add_attempts(
            tx,
            [runs.Further(run, Cause.MANUAL, placement, planned.resume, planned.only_step, planned.repair)],
        )
        what = f'step "{planned.only_step}" of {run.dag}' if planned.only_step else run.dag
        how = " as its file is today" if planned.inputs else ""
        by.did(
            tx, EventType.RUN_RETRIED, with_note(f"retried {what}{how}", planned.repair), run.dag, run.run_id
        )
        return history.find_run(tx, run.dag, run.run_id)

    by = actor()
    return installation.store.write(add)


def mark(
    installation: Installation,
    dag: str,
    run_id: str,
    step: str,
    state: State,
    outputs: Mapping[str, str],
    note: str,
) -> Attempt:
    """A retry then goes on from there. No handler runs."""
    if state not in (State.SUCCEEDED, State.FAILED) or (outputs and state is State.FAILED):
        raise InvalidError("a step can be marked as succeeded, with any outputs, or as failed")
    found, by = _repairable(installation, dag, run_id), actor()
    run, repair = found.attempt, Repair(by.name, shorten(note, MAX_NOTE_BYTES))
    name = _own_step(installation, found, step, "marked")
    steps = {each.name: each for each in history.defined_steps(installation, run)}
    values = [_output(steps.get(name), key, text) for key, text in outputs.items()]

    def add(tx: Tx) -> Attempt:
        status = statuses.read(tx, run.id) if run.sequence else statuses.resumed_by(tx, run)
        known = {each.name for each in status.steps}
        status.steps.extend(pb.StepStatus(name=each) for each in steps if each not in known)
        _set_result(status, name, state, values, with_note(f"marked by {by.name}", repair), tx.now)
        _sum_up(status, steps)
        repairs.mark(tx, records.by_id(tx, run.id) or run, status, repair)
        what = f'marked step "{name}" of {run.dag} as {state}'
        by.did(tx, EventType.RUN_MARKED, with_note(what, repair), run.dag, run.run_id)
        return history.find_run(tx, run.dag, run.run_id)

    return installation.store.write(add)


def with_note(what: str, repair: Repair) -> str:
    return f"{what}: {repair.reason}" if repair.reason else what


def _repairable(installation: Installation, dag: str, run_id: str) -> Details:
    run = (found := history.details(installation, dag, run_id)).attempt
    if run.root:
        raise ConflictError(
            f"run {run.run_id} is a child; retry its root run, which reruns the children that failed"
        )
    if run.finished_at is None:
        doing = "waiting" if run.state is State.WAITING else "queued or running"
        raise ConflictError(f"run {run.run_id} of {run.dag} is still {doing}")
    if not run.sequence and run.resumes:  # It never began, so the next starts from where it would have.
        return found._replace(status=installation.store.read(lambda tx: statuses.resumed_by(tx, run)))
    return found


def _own_step(installation: Installation, found: Details, reference: str, verb: str) -> str:
    name = history.step_named(installation, found, reference)
    if found.status.steps and name not in {each.name for each in found.status.steps}:
        raise ConflictError(f'"{name}" is a handler or part of a foreach, and cannot be {verb}')
    return name


def _named_today(steps: Sequence[Step], reference: str) -> str:
    """The run's own definition may not have it yet."""
    names = {step.id: step.name for step in steps if step.id} | {step.name: step.name for step in steps}
    return names.get(reference, "")


def _is_done(step: pb.StepStatus) -> bool:
    """One that was asking is asked again, and not run again."""
    asked = step.HasField("wait") and step.wait.kind in (pb.Wait.APPROVAL, pb.Wait.TASK)
    return State.of(step.state).successful or asked


def _current(installation: Installation, run: Attempt, file: "DagFile") -> tuple[NewRun, list[str]]:
    """A parameter that had the old default takes the new one."""
    before, frozen = installation.loader.load(history.definition_of(installation, run)), run.param_values
    if file.dag.name != run.dag:
        raise ConflictError(f"{file.path} now holds the DAG {file.dag.name}, and not {run.dag}")
    defaults = {each.name: each.default for each in before.params.declared} if before.params else {}
    today = {each.name: each.default for each in file.dag.params.declared} if file.dag.params else {}
    given = {
        name: text
        for name, text in frozen.items()
        if text != defaults.get(name) or (name in today and today[name] is None)
    }
    new = launch.prepare(installation, file, launch.Request(given, run.run_id)).run
    files = installation.dependencies.changed(run.dependencies, new.dependencies)
    return new, changes.to_repeat(before, file.dag, files, frozen, new.params)


def outputs_of(step: Step | None) -> dict[str, pb.Value.Kind]:
    """Those that `mark` can set."""
    if not step:
        return {}
    form = step.with_.get("form") if step.asks else None
    declared = [*(each.name for each in step.outputs), *((form or {}).get("properties") or ())]
    variables = [*filter(None, [step.variable]), *(step.approval.input if step.approval else ())]
    return dict.fromkeys(declared, pb.Value.DECLARED) | dict.fromkeys(variables, pb.Value.VARIABLE)


def _output(step: Step | None, name: str, text: str) -> pb.Value:
    kinds = outputs_of(step)
    if name not in kinds:
        hint = did_you_mean(name, kinds) or (f"; it has {', '.join(kinds)}" if kinds else "")
        raise InvalidError(f'the step has no output "{shorten(name, 80)}"{hint}')
    if shorten(text, _MAX_OUTPUT_BYTES) != text:
        raise InvalidError(f'the output "{name}" must be at most 64 KiB of text, with no NUL character')
    return pb.Value(name=name, data=to_bytes(text), kind=kinds[name])


def _set_result(
    status: pb.DAGRunStatus, name: str, state: State, values: list[pb.Value], why: str, now: int
) -> None:
    step = next(each for each in status.steps if each.name == name)
    named = {each.name for each in values}
    kept = [each for each in step.outputs if each.name not in named and state is State.SUCCEEDED]
    outputs = [pb.Value.FromString(each.SerializeToString()) for each in (*kept, *values)]
    for field in ("outputs", "wait", "log_tail"):
        step.ClearField(field)
    step.outputs.extend(outputs)
    step.state = pb.SUCCEEDED if state is State.SUCCEEDED else pb.FAILED
    step.error, step.finished_at = why, step.finished_at or now
    if state is State.FAILED:
        step.checkpoint = ""
    del status.handlers[:]
    status.started_at = status.finished_at = now


def _sum_up(status: pb.DAGRunStatus, steps: Mapping[str, Step]) -> None:
    def is_forgiven(step: pb.StepStatus) -> bool:
        rule = step.name in steps and steps[step.name].continue_on
        return bool(rule and step.state == pb.FAILED and (rule.failure or step.exit_code in rule.exit_code))

    left = [each for each in status.steps if each.state not in (pb.SUCCEEDED, pb.SKIPPED)]
    blocking = [each for each in left if each.state != pb.PARTIALLY_SUCCEEDED and not is_forgiven(each)]
    if failed := next((each for each in blocking if each.state in (pb.FAILED, pb.REJECTED)), None):
        status.state, status.error = failed.state, f'step "{failed.name}" failed: {failed.error}'
    else:
        status.state, status.error = (
            pb.PARTIALLY_SUCCEEDED if left else pb.SUCCEEDED,
            LEFT_TO_RUN if blocking else "",
        )
    for step in (each for each in blocking if not failed and each.state == pb.ABORTED):
        step.state, step.error = pb.NOT_STARTED, ""
