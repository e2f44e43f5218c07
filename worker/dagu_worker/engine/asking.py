"""A step that has done its work and waits for a person, and what their answer makes of it."""

import asyncio
import json
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from dagu_common import clock
from dagu_common.json_text import as_text, to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.status import describe_answer
from dagu_common.text import shorten
from dagu_common.workflow.approvals import RESERVED_VARIABLE
from dagu_common.workflow.fields import VARIABLE_NAME, parse
from dagu_common.workflow.step import Step
from dagu_worker.engine.parking import Parking
from dagu_worker.engine.run import Run
from dagu_worker.errors import RejectedError, StepError
from dagu_worker.steps.human import TaskOptions
from dagu_worker.values.environment import Environment
from dagu_worker.values.outputs import Output

_POLL_SECONDS = 1.0
_MAX_PROMPT_BYTES, _MAX_INPUT_BYTES = 8 << 10, 32 << 10  # Inputs become variables, whose size is limited.
_MAX_HISTORY_BYTES = 64 << 10


def begin(run: Run, step: Step, status: pb.StepStatus, environment: Environment) -> None:
    """Before anything can report the step as a success. A human task has set its own prompt."""
    if step.approval:
        status.wait.kind, status.wait.prompt = (
            pb.Wait.APPROVAL,
            environment.scope.expand(step.approval.prompt),
        )
    status.wait.prompt = shorten(run.secrets.mask(status.wait.prompt), _MAX_PROMPT_BYTES)
    status.wait.result, status.state = status.state, pb.WAITING


async def settle(
    run: Run, step: Step, status: pb.StepStatus, environment: Environment, parking: Parking
) -> list[Output]:
    """The values that the person gave. A push-back is left for the next attempt, which can go back."""
    question = _question(run, step, status)
    request = pb.AskRequest(instance=run.link.instance, attempt_id=run.task.attempt_id, question=question)
    answer = await _fetch(run, request) or await parking.park(status, partial(_await, run, request))
    result, given = status.wait.result, json.loads(answer.inputs or "{}")
    status.ClearField("wait")
    if answer.kind == pb.Answer.REJECTED:
        raise RejectedError(describe_answer(answer))
    if answer.kind == pb.Answer.TIMED_OUT:
        raise StepError(answer.reason)
    status.state = result
    if step.approval:
        return [
            Output(pb.Value.VARIABLE, *each) for each in _variables(run, step, given, environment).items()
        ]
    status.finished_at = max(answer.at, status.started_at)
    fields = json.loads(question.form or "{}").get("properties", ())
    return [Output(pb.Value.DECLARED, name, as_text(given[name])) for name in fields if name in given]


def after_push_backs(run: Run, step: Step, environment: Environment) -> Environment:
    """A step that a push-back runs again is told of it."""
    own = [(each, pushed) for each, pushed, rewound in run.push_backs if step.name in rewound]
    if not own:
        return environment

    def entry(number: int, answer: pb.Answer) -> dict[str, Any]:
        given, listed = json.loads(answer.inputs or "{}"), step.approval and step.approval.input
        inputs = {name: text for name, text in given.items() if not listed or name in listed}
        return {"iteration": number, "by": answer.by, "at": clock.rfc3339(answer.at), "inputs": inputs}

    history = [entry(number, answer) for number, (answer, _) in enumerate(own, 1)]
    latest, count = history[-1], str(len(own))
    while len(history) > 1 and len(to_json(history)) > _MAX_HISTORY_BYTES:
        del history[0]
    pushed = next(each for each in run.delivery.status.steps if each.name == own[-1][1].name)
    since = {
        each.name for each in pushed.outputs
    } & environment.scope.variables.keys()  # Given with the approval.
    given = {name: text for name, text in latest["inputs"].items() if name not in since}
    variables = {
        **environment.scope.variables,
        **_variables(run, own[-1][1], given, environment),
        "DAG_PUSHBACK": to_json({**latest, "history": history}),
        "DAG_PUSHBACK_ITERATION": count,
    }
    named = {**environment.scope.named, "context.pushback.iteration": count}
    return replace(environment, scope=replace(environment.scope, variables=variables, named=named))


def _variables(run: Run, step: Step, given: Mapping[str, str], environment: Environment) -> dict[str, str]:
    """Whoever may answer must not be able to set PATH or LD_PRELOAD, so the file has to name a variable."""
    listed = step.approval.input if step.approval else ()

    def is_wanted(name: str) -> bool:
        is_free = VARIABLE_NAME.fullmatch(name) and not RESERVED_VARIABLE.fullmatch(name)
        is_read = is_free and re.search(rf"\$\{{?(env\.)?{name}\b", run.task.definition.source)
        return name in listed or bool(is_read and name not in environment.scope.variables)

    return {name: text for name, text in given.items() if is_wanted(name)}


def _question(run: Run, step: Step, status: pb.StepStatus) -> pb.Question:
    question = pb.Question(
        step=step.name, step_id=step.id, asked_in=status.attempt, prompt=status.wait.prompt
    )
    if rule := step.approval:
        question.inputs[:], question.required[:] = rule.input, rule.required
        question.timeout_ms, question.max_bytes = rule.timeout, _MAX_INPUT_BYTES
    else:
        options = parse(TaskOptions, step.with_)
        question.is_task, question.form = True, to_json(options.form) if options.form else ""
        question.timeout_ms, question.max_bytes = options.timeout, min(run.dag.max_output_size, 1 << 20)
    return question


async def _fetch(run: Run, request: pb.AskRequest) -> pb.Answer | None:
    reply = await run.link.call(lambda connection: connection.ask(request))
    return reply.answer if reply.HasField("answer") and reply.answer.kind != pb.Answer.PUSHED_BACK else None


async def _await(run: Run, request: pb.AskRequest) -> pb.Answer:
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        if answer := await _fetch(run, request):
            return answer
