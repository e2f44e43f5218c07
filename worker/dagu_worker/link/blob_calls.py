"""One attempt's calls to put and get blobs. Each is safe to repeat, on whichever connection there is.

A lost link is waited out, as it is for logs. A failing blob store is waited for only so long.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable

from dagu_common.errors import DaguError
from dagu_common.files.packing import Packed
from dagu_common.files.trees import digest_of
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import Connection
from dagu_worker.link.link import Link
from dagu_worker.link.transfers import Upload

_HURRIED_SECONDS = 20
_LONGEST_PAUSE = 5.0
_TRIES = 3  # For a blob that arrives damaged.


class BlobCalls:
    def __init__(self, link: Link, attempt_id: int, patience: float, waiting: Callable[[str], None]) -> None:
        """`waiting` is told why, when the blob store first fails."""
        self._link, self._attempt_id, self._size = link, attempt_id, link.outbox.message_size
        self._patience, self._waiting = patience, waiting
        self._is_hurried = self._has_waited = False

    def hurry(self) -> None:
        """From now on, wait neither for the blob store nor long for the link."""
        self._is_hurried, self._patience = True, 0

    async def put(self, blob: Packed, *, is_tree: bool = False) -> None:
        upload: Upload | None = None

        async def send(connection: Connection) -> pb.BlobReply:
            nonlocal upload
            request = self._request(blob.digest)
            request.is_tree = is_tree
            if not upload and len(blob.data) <= self._size.limit:
                request.data = blob.data
                with self._size.trying(len(blob.data)):
                    return await connection.put_blob(request)
            upload = upload or Upload(blob.data)
            await upload.finish(connection, self._size)
            upload.restart()  # Should this call fail, the pieces may have been used up.
            return await connection.put_blob(request)

        await self._ask(send)

    async def get(self, digest: str) -> bytes:
        async def receive(connection: Connection) -> pb.BlobReply:
            request = self._request(digest)
            request.offset, request.limit = sum(map(len, pieces)), self._size.limit
            with self._size.trying(request.limit):
                return await connection.get_blob(request)

        for _ in range(_TRIES):
            pieces: list[bytes] = []
            while True:
                pieces.append((reply := await self._ask(receive)).data)
                if not pieces[-1] or sum(map(len, pieces)) >= reply.size:
                    break
            if digest_of(data := b"".join(pieces)) == digest:
                return data
        raise DaguError(f"the blob {digest[:12]} keeps arriving damaged: it does not match its digest")

    def _request(self, digest: str) -> pb.BlobRequest:
        return pb.BlobRequest(instance=self._link.instance, attempt_id=self._attempt_id, digest=digest)

    async def _ask(self, call: Callable[[Connection], Awaitable[pb.BlobReply]]) -> pb.BlobReply:
        failing_since, pause = 0.0, 0.25
        while (reply := await self._call(call)).error:
            failing_since = failing_since or time.monotonic()
            if (left := failing_since + self._patience - time.monotonic()) <= 0:
                self._patience = 0  # Or each later step and handler would wait as long again.
                raise DaguError(reply.error)
            if not self._has_waited:
                self._has_waited = True
                self._waiting(reply.error)
            await asyncio.sleep(min(pause := 2 * pause, _LONGEST_PAUSE, left))
        return reply

    async def _call(self, call: Callable[[Connection], Awaitable[pb.BlobReply]]) -> pb.BlobReply:
        try:
            async with asyncio.timeout(_HURRIED_SECONDS if self._is_hurried else None), self._link.blob_turns:
                return await self._link.call(call)
        except TimeoutError:
            raise DaguError(f"no coordinator answered for {_HURRIED_SECONDS} seconds") from None
