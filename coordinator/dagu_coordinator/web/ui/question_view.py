"""A run's questions as its page shows them: the open ones as forms, and the others with their answers."""

import json
from typing import Any, NamedTuple

from dagu_common.json_text import as_text
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.operations.history import Details
from dagu_coordinator.store.logs import STREAMS
from dagu_coordinator.store.questions import Asked
from dagu_coordinator.web.ui import ansi, log_view, param_form
from dagu_coordinator.web.ui.page_request import PageRequest

MAX_OPEN, MAX_ANSWERED = 20, 50
_OUTPUT_BYTES = 4096
_LOOKS = {
    pb.Answer.REJECTED: State.REJECTED,
    pb.Answer.PUSHED_BACK: State.RETRYING,
    pb.Answer.TIMED_OUT: State.FAILED,
}


class Output(NamedTuple):
    stream: str
    text: str
    is_whole: bool


class OpenQuestion(NamedTuple):
    asked: Asked
    form: dict[str, Any]
    fields: list[param_form.Field]
    output: Output | None


class GivenAnswer(NamedTuple):
    asked: Asked
    kind: str
    looks: State
    inputs: list[tuple[str, str]]


class Questions(NamedTuple):
    open: list[OpenQuestion]
    more_open: int
    answered: list[GivenAnswer]  # Newest first.
    more_answered: int


def view_of(request: PageRequest, found: Details) -> Questions:
    """An earlier attempt's page has no forms, since it may not show the result that is asked about."""
    waiting = [each for each in found.questions if not each.answer and found.attempt.latest]
    waiting.sort(key=lambda each: each.question.step != request.text("question"))
    given = [(each, each.answer) for each in found.questions if each.answer]
    given.sort(key=lambda each: -each[1].at)
    return Questions(
        [_open(request, found, each) for each in waiting[:MAX_OPEN]],
        max(0, len(waiting) - MAX_OPEN),
        [_given(*each) for each in given[:MAX_ANSWERED]],
        max(0, len(given) - MAX_ANSWERED),
    )


def _open(request: PageRequest, found: Details, asked: Asked) -> OpenQuestion:
    question = asked.question
    if question.is_task:
        form = json.loads(question.form or "{}")
        return OpenQuestion(asked, form, param_form.of_schema(form), None)
    as_form = {"properties": {name: {} for name in question.inputs}, "required": question.required}
    return OpenQuestion(asked, {}, param_form.of_schema(as_form), _output(request, found, question))


def _output(request: PageRequest, found: Details, question: pb.Question) -> Output | None:
    """The end of its stdout or, if there is none, of its stderr."""
    logs, charset = request.installation.logs, request.installation.config.log_charset
    for stream in STREAMS:
        if size := logs.size(key := found.log_key_in(question.asked_in, question.step, stream)):
            start, data = log_view.read_window(logs, key, 0, size, charset, growing=False, most=_OUTPUT_BYTES)
            spans, _ = ansi.spans(charset.decode(data), "")
            return Output(stream, "".join(text for _, text in spans), not start)
    return None


def _given(asked: Asked, answer: pb.Answer) -> GivenAnswer:
    inputs = list(json.loads(answer.inputs or "{}").items())[:100]
    return GivenAnswer(
        asked,
        pb.Answer.Kind.Name(answer.kind).lower(),
        _LOOKS.get(answer.kind, State.SUCCEEDED),
        [(shorten(name, 200), shorten(as_text(value), 2000)) for name, value in inputs],
    )
