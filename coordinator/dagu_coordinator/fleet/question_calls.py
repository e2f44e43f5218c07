"""Steps putting questions to people, and fetching the answers."""

import asyncio
from functools import partial

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.features import Feature
from dagu_coordinator.store import events, questions, records
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.questions import Asked
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx


async def answer(store: Store, request: pb.AskRequest) -> pb.AskReply:
    asked = await asyncio.to_thread(store.read, partial(_find, request=request))
    if asked is None:
        await store.submit(partial(_ask, request=request))
    return pb.AskReply(answer=asked and asked.answer)


def _find(tx: Tx, request: pb.AskRequest) -> Asked | None:
    attempt = records.running_with(tx, request.instance, request.attempt_id)
    if not attempt.uses(Feature.WAITS):
        raise InvalidError(f"{attempt.dag} has no step that waits for a person")
    return questions.find(tx, attempt.run, request.question.step, request.question.asked_in)


def _ask(tx: Tx, request: pb.AskRequest) -> None:
    if _find(tx, request):
        return
    attempt, question = records.running_with(tx, request.instance, request.attempt_id), request.question
    questions.ask(tx, attempt.run, question)
    what = f'{"an answer to" if question.is_task else "the approval of"} step "{question.step}"'
    message = ": ".join(filter(None, (f"{attempt.dag} waits for {what}", question.prompt)))
    event = Event.of_run(EventType.RUN_WAITING, attempt, message)
    if attempt.root and not event.notify and (root := records.latest_of(tx, attempt.root)):
        event = event._replace(notify=root.notify, labels=root.labels + attempt.labels)  # It waits too.
    events.add(tx, event)
