"""Steps reading and writing the values that outlive runs."""

import asyncio
from functools import partial

from dagu_common.errors import InvalidError
from dagu_common.json_text import parse_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.state_keys import Space, check_key, normalized
from dagu_common.text import shorten
from dagu_coordinator.store import records, state
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

_PAGE = 500


async def answer(store: Store, request: pb.StateRequest) -> pb.StateReply:
    Space(request.scope, request.namespace).check()
    if request.operation != pb.StateRequest.LIST:
        check_key(request.key)
    if request.operation == pb.StateRequest.SET:
        try:
            request.value = await asyncio.to_thread(lambda: normalized(parse_json(request.value)))
        except ValueError as error:
            raise InvalidError(f"the value is not JSON: {error}") from None
    if request.operation in (pb.StateRequest.SET, pb.StateRequest.DELETE):
        return await store.submit(partial(_write, request=request))
    return await asyncio.to_thread(store.read, partial(_read, request=request))


def _read(tx: Tx, request: pb.StateRequest) -> pb.StateReply:
    records.running_with(tx, request.instance, request.attempt_id)
    space = Space(request.scope, request.namespace)
    if request.operation == pb.StateRequest.GET:
        return pb.StateReply(entries=filter(None, [state.get(tx, space, request.key)]))
    prefix, after = shorten(request.key, 1000), shorten(request.after, 1000)
    return pb.StateReply(entries=state.page(tx, space, prefix, after, _PAGE, with_values=request.with_values))


def _write(tx: Tx, request: pb.StateRequest) -> pb.StateReply:
    attempt = records.running_with(tx, request.instance, request.attempt_id)
    if (reply := state.answer_to(tx, attempt.id, request.call)) is not None:
        return reply
    space = Space(request.scope, request.namespace)
    entry = state.get(tx, space, request.key, with_value=False)
    if request.HasField("expected_version") and request.expected_version != (entry.version if entry else 0):
        return pb.StateReply(entries=filter(None, [entry]), conflict=True)
    if request.operation == pb.StateRequest.SET:
        entry = state.put(tx, space, request.key, request.value, entry)
    else:
        state.remove(tx, space, request.key)
    reply = pb.StateReply(entries=filter(None, [entry]))
    state.note_answer(tx, attempt.id, request.call, reply)
    return reply
