"""Large messages to and from workers, which cross in pieces. Any coordinator can serve any piece."""

import asyncio
import hashlib
import re
from functools import partial
from typing import TypeVar

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import STREAM_BYTES
from dagu_coordinator.dispatch import tasks
from dagu_coordinator.runs import children
from dagu_coordinator.store import definitions, records, uploads
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

Message = TypeVar("Message", pb.StatusBatch, pb.ChildRequest, pb.StateRequest)
_MAX_BYTES = 64 << 20  # Of one upload, and of the downloads that are kept between two of their pieces.


class Transfers:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._under_way: dict[tuple[str, int, int], tuple[str, bytes]] = {}  # The least recent comes first.

    async def upload(self, piece: pb.Piece) -> None:
        if not re.fullmatch("[0-9a-f]{64}", piece.digest) or piece.offset + len(piece.data) > _MAX_BYTES:
            raise InvalidError("an upload needs a SHA-256 digest, and may have 64 MiB at most")
        await self._store.submit_unlocked(
            partial(uploads.add, digest=piece.digest, start=piece.offset, data=piece.data)
        )

    async def uploaded(self, message: Message) -> Message | None:
        """The message that this one stands for, or itself. None if it must be uploaded again."""
        if not message.upload:
            return message
        data = await asyncio.to_thread(self._store.read, partial(uploads.assembled, digest=message.upload))
        return None if data is None else message.FromString(data)

    async def forget(self, message: Message) -> None:
        if message.upload:
            await self._store.submit_unlocked(partial(uploads.remove, digest=message.upload))

    async def download(self, request: pb.DownloadRequest) -> pb.Piece:
        key = request.instance, request.attempt_id, request.child_id
        if not (known := self._under_way.pop(key, None)) or not request.offset:
            known = await asyncio.to_thread(self._store.read, partial(_wanted, request=request))
        digest, data = known
        end = request.offset + min(request.limit, STREAM_BYTES)
        if end < len(data):
            self._under_way[key] = known
        while sum(len(each) for _, each in self._under_way.values()) > _MAX_BYTES:
            del self._under_way[next(iter(self._under_way))]
        return pb.Piece(digest=digest, size=len(data), offset=request.offset, data=data[request.offset : end])


def _wanted(tx: Tx, request: pb.DownloadRequest) -> tuple[str, bytes]:
    message: pb.Task | pb.ChildRun
    if request.child_id:
        handle = pb.ChildHandle(
            instance=request.instance, parent_attempt_id=request.attempt_id, attempt_id=request.child_id
        )
        message = children.result_of(tx, handle)
    else:
        attempt = records.running_with(tx, request.instance, request.attempt_id)
        definition = definitions.of_attempts(tx, [attempt.id])[attempt.definition]
        message = tasks.build(tx, attempt, definition, bool(attempt.alerts_held))
    data = message.SerializeToString(deterministic=True)
    return hashlib.sha256(data).hexdigest(), data
