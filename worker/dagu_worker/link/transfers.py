"""Moving large messages in pieces, over whichever connections there come to be.

A message that fails to cross is followed by smaller ones, so neither a slow link nor a proxy's limit can
make the worker repeat the same failure for ever.
"""

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import STREAM_BYTES, Connection

_LARGEST, _SMALLEST = STREAM_BYTES - 100_000, 8 << 10
_RECOVERY_SECONDS = 60  # Without a failure, the size doubles this often.


class MessageSize:
    def __init__(self) -> None:
        self._after_failure, self._failed_at = _LARGEST, 0.0

    @property
    def limit(self) -> int:
        doublings = min(int((time.monotonic() - self._failed_at) / _RECOVERY_SECONDS), 10)
        return min(_LARGEST, self._after_failure << doublings)

    @contextmanager
    def trying(self, size: int) -> Iterator[None]:
        try:
            yield
        except UnavailableError:
            if size > _SMALLEST:
                self._after_failure, self._failed_at = (
                    max(_SMALLEST, min(size, self.limit) // 2),
                    time.monotonic(),
                )
            raise


class Upload:
    def __init__(self, data: bytes) -> None:
        self._data, self._sent = data, 0
        self._digest = hashlib.sha256(data).hexdigest()

    async def finish(self, connection: Connection, size: MessageSize) -> str:
        """Send what has not been sent yet. Returns the digest that stands for the message."""
        while data := self._data[self._sent : self._sent + size.limit]:
            with size.trying(len(data)):
                await connection.upload(
                    pb.Piece(digest=self._digest, size=len(self._data), offset=self._sent, data=data)
                )
            self._sent += len(data)
        return self._digest

    def restart(self) -> None:
        self._sent = 0


class Download:
    def __init__(self, request: pb.DownloadRequest) -> None:
        self._request, self._data, self._digest = request, bytearray(), ""

    async def finish(self, connection: Connection, size: MessageSize) -> bytes:
        while True:
            self._request.offset, self._request.limit = len(self._data), size.limit
            with size.trying(self._request.limit):
                piece = await connection.download(self._request)
            if piece.offset and piece.digest != self._digest:  # It has changed meanwhile.
                self._data.clear()
                continue
            self._digest = piece.digest
            self._data += piece.data
            if len(self._data) >= piece.size:
                return bytes(self._data)
