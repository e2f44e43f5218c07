"""Answering what steps have asked: approvals and human tasks."""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dagu_common.clock import rfc3339
from dagu_common.errors import ConflictError, InvalidError, NotFoundError
from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.states import State
from dagu_common.protocol.status import describe_answer
from dagu_common.text import did_you_mean, format_size, shorten, to_bytes
from dagu_common.workflow import forms
from dagu_common.workflow.approvals import from_here_on
from dagu_coordinator.operations import history
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import questions, records, waits
from dagu_coordinator.store.questions import Asked
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx

MAX_PUSH_BACKS = 100  # Of one run.
_HINTS = 5


class Target(NamedTuple):
    dag: str
    run_id: str
    step: str  # Its name or its id. If it is empty, the run must have only one question open.
    asked_in: int = 0  # If set, the answer is for the result of that attempt, and for no later one.
    is_id: bool = False  # If set, a step's name will not do.


class Open(NamedTuple):
    run: Attempt
    asked: Asked


class Answered(NamedTuple):
    run: Attempt
    question: pb.Question
    is_new: bool  # False if a task had been completed in just this way.
    resumed: bool  # Whether the run, or its root, was queued to go on.
    still_open: int
    push_backs: int  # Of this step.


def inbox(installation: Installation, after: int, limit: int) -> list[Open]:
    """Oldest first, from after a question's id."""
    return installation.store.read(lambda tx: _with_runs(tx, questions.open_after(tx, after, limit)))


def holding_up(installation: Installation, run: Attempt, limit: int) -> list[Open]:
    """What a root run, or any run below it, has asked."""
    return installation.store.read(lambda tx: _with_runs(tx, questions.open_below(tx, run.run, limit)))


def count_open(installation: Installation) -> int:
    return installation.store.read(questions.count_open)


def approve(installation: Installation, target: Target, inputs: Mapping[str, str]) -> Answered:
    def answer(question: pb.Question) -> pb.Answer:
        for name in inputs.keys() - set(question.inputs) if question.inputs else ():
            raise InvalidError(
                f'it takes no input "{shorten(name, 80)}"{did_you_mean(name, question.inputs)}'
            )
        return pb.Answer(kind=pb.Answer.APPROVED, inputs=_texts(question, inputs))

    return _answer(installation, target, answer, is_task=False)


def reject(installation: Installation, target: Target, reason: str) -> Answered:
    answer = pb.Answer(kind=pb.Answer.REJECTED, reason=shorten(reason, 1000))
    return _answer(installation, target, lambda _: answer, is_task=False)


def push_back(installation: Installation, target: Target, inputs: Mapping[str, str]) -> Answered:
    def answer(question: pb.Question) -> pb.Answer:
        return pb.Answer(kind=pb.Answer.PUSHED_BACK, inputs=_texts(question, inputs))

    return _answer(installation, target, answer, is_task=False)


def complete(
    installation: Installation, target: Target, given: Mapping[str, Any], *, as_texts: bool
) -> Answered:
    """With `as_texts`, each value is read as the type that its field declares."""

    def answer(question: pb.Question) -> pb.Answer:
        if given and not question.form:
            raise InvalidError("it has no form, so it does not accept input")
        form = json.loads(question.form) if question.form else forms.EMPTY
        values = forms.filled(form, forms.from_texts(form, given) if as_texts else given)
        return pb.Answer(kind=pb.Answer.COMPLETED, inputs=_encoded(question, values))

    return _answer(installation, target, answer, is_task=True)


def refuse_bypass(installation: Installation, found: history.Details, chosen: set[str]) -> None:
    """Before only these steps are retried: none must run for want of a yes that nobody gave."""
    steps, statuses = history.defined_steps(installation, found.attempt), found.status.steps
    for other in (each for each in statuses if each.name not in chosen):
        if other.state == pb.REJECTED or other.HasField("wait"):
            raise ConflictError(f'step "{other.name}" was waiting or was rejected, so retry the whole run')
    held_back = chosen - {each.name for each in statuses if each.started_at}
    passed = chosen | {each.name for each in statuses if State.of(each.state).successful}
    for gate in (each for each in steps if each.asks and each.name not in passed):
        for name in sorted(held_back & from_here_on(steps, gate.name)):
            raise ConflictError(
                f'step "{name}" comes after "{gate.name}", which needs an answer; retry the whole run'
            )


def record_of(asked: Asked) -> dict[str, Any]:
    """As the CLI and the API give it."""
    question, answer = asked.question, asked.answer
    record: dict[str, Any] = {
        "step": question.step,
        "stepId": question.step_id,
        "kind": "task" if question.is_task else "approval",
        "prompt": question.prompt,
        "attempt": question.asked_in,
        "askedAt": rfc3339(asked.asked_at),
        "dueAt": rfc3339(asked.due_at) if asked.due_at else "",
        "input": list(question.inputs),
        "required": list(question.required),
        **({"form": json.loads(question.form)} if question.form else {}),
    }
    if answer:
        kind, inputs = pb.Answer.Kind.Name(answer.kind).lower(), json.loads(answer.inputs or "{}")
        record["answer"] = {
            "kind": kind,
            "by": answer.by,
            "at": rfc3339(answer.at),
            "inputs": inputs,
            "reason": answer.reason,
        }
    return record


def _answer(
    installation: Installation, target: Target, compose: Callable[[pb.Question], pb.Answer], *, is_task: bool
) -> Answered:
    """The input is checked before the transaction, which then only has to find the question still open."""

    def write(tx: Tx) -> Answered:
        exactly = Target(first.dag, first.run_id, seen.question.step, seen.question.asked_in)
        run, asked, others = _find(tx, exactly, is_task)
        still_open = sum(not each.answer for each in others)
        pushed = [each for each in others if each.answer and each.answer.kind == pb.Answer.PUSHED_BACK]
        own = sum(each.question.step == asked.question.step for each in pushed)
        if (
            asked.answer
            and is_task
            and (asked.answer.kind, asked.answer.inputs) == (answer.kind, answer.inputs)
        ):
            return Answered(run, asked.question, False, False, still_open, own)
        if asked.answer:
            raise _too_late(asked.question, asked.answer)
        if asked.due_at and asked.due_at <= tx.now:  # No scheduler has noticed yet.
            raise ConflictError(f"{_subject(asked.question)} timed out at {rfc3339(asked.due_at)}")
        if answer.kind == pb.Answer.PUSHED_BACK and len(pushed) >= MAX_PUSH_BACKS:
            raise ConflictError(f"this run has been pushed back {MAX_PUSH_BACKS} times, which is the limit")
        questions.answer(tx, asked, answer)
        verb = pb.Answer.Kind.Name(answer.kind).lower().replace("_", " ")
        by.did(
            tx,
            EventType.RUN_ANSWERED,
            f'{verb} step "{asked.question.step}" of {run.dag}',
            run.dag,
            run.run_id,
        )
        resumed = waits.reconsider(tx, run.run)
        return Answered(
            run, asked.question, True, resumed, still_open, own + (answer.kind == pb.Answer.PUSHED_BACK)
        )

    by, (first, seen, _) = actor(), installation.store.read(lambda tx: _find(tx, target, is_task))
    if seen.answer and not is_task:
        raise _too_late(seen.question, seen.answer)
    try:
        answer = compose(seen.question)
    except InvalidError as error:
        raise InvalidError(f"{_subject(seen.question)}: {error}") from None
    answer.by = by.name
    return installation.store.write(write)


def _with_runs(tx: Tx, found: list[Asked]) -> list[Open]:
    return [Open(run, each) for each in found if (run := records.latest_of(tx, each.run))]


def _subject(question: pb.Question) -> str:
    return f'human task "{question.step_id}"' if question.is_task else f'step "{question.step}"'


def _find(tx: Tx, target: Target, is_task: bool) -> tuple[Attempt, Asked, list[Asked]]:
    """The run, the step's latest question, and the run's others."""
    run, wanted = history.find_run(tx, target.dag, target.run_id), shorten(target.step.strip(), 2000)
    every = questions.of_run(tx, run.run)
    named = [
        each
        for each in every
        if wanted == each.question.step_id or (wanted == each.question.step and not target.is_id)
    ]
    if not wanted:
        named = [each for each in every if not each.answer] or every[-1:]
        if len(named) > 1:
            raise InvalidError(
                f"name one of the steps that wait: {', '.join(each.question.step for each in named)}"
            )
    if not (named := [each for each in named if target.asked_in in (0, each.question.asked_in)]):
        raise _not_waiting(tx, run, wanted, is_task)
    question = named[-1].question
    if question.is_task != is_task:
        how = "a human task, which is completed" if question.is_task else "an approval, and no human task"
        raise InvalidError(f'step "{question.step}" is {how}')
    return run, named[-1], [each for each in every if each is not named[-1]]


def _not_waiting(tx: Tx, run: Attempt, step: str, is_task: bool) -> Exception:
    names = [each.name for each in history.read_details(tx, run.dag, run.run_id).status.steps]
    found, kind = (
        _with_runs(tx, questions.open_below(tx, run.run, _HINTS)),
        "human task" if is_task else "step",
    )
    if own := [_subject(each.asked.question) for each in found if each.run.run == run.run]:
        why = f"it waits for {', '.join(own)}"
    elif found:
        why = f"its child {found[0].run.dag} is, with the run id {found[0].run.run_id}"
    else:
        why = f"the run is {run.state}"
    what = f'{kind} "{shorten(step, 80)}" of run {run.run_id}' if step else f"run {run.run_id}"
    is_unknown = step and names and step not in names and (own or not found)
    return (NotFoundError if is_unknown else ConflictError)(f"{what} is not waiting for an answer: {why}")


def _too_late(question: pb.Question, answer: pb.Answer) -> ConflictError:
    if answer.kind == pb.Answer.TIMED_OUT:
        return ConflictError(f"{_subject(question)} timed out at {rfc3339(answer.at)}")
    how = " with a different input" if answer.kind == pb.Answer.COMPLETED else ""
    return ConflictError(
        f"{_subject(question)} was already answered{how}, at {rfc3339(answer.at)}: {describe_answer(answer)}"
    )


def _texts(question: pb.Question, inputs: Mapping[str, str]) -> str:
    if missing := [name for name in question.required if not inputs.get(name, "").strip()]:
        raise InvalidError(f"a required input is missing: {', '.join(missing)}")
    return _encoded(question, dict(sorted(inputs.items())))


def _encoded(question: pb.Question, values: Mapping[str, Any]) -> str:
    for name, value in values.items():
        if any(isinstance(each, str) and shorten(each, 1 << 30) != each for each in (name, value)):
            raise InvalidError(f'the input "{shorten(name, 80)}" must be UTF-8 text with no NUL character')
    if len(to_bytes(text := to_json(values))) > question.max_bytes:
        raise InvalidError(f"the input is larger than the maximum size of {format_size(question.max_bytes)}")
    return text
