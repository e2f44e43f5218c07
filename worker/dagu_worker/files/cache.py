"""The blobs of dependencies that this process has used lately, in its temporary directory."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from dagu_common.files.trees import digest_of
from dagu_worker.files.disk import Disk
from dagu_worker.link.spool import Spool
from dagu_worker.removal import remove_file

_BLOCK_BYTES = 4096  # The least that a file takes.
_SHARING_SECONDS = 10  # How long to wait for another run's download of the same blob.


class Cache:
    def __init__(self, spool: Spool, disk: Disk, capacity: int) -> None:
        self._spool, self._disk, self._room = spool, disk, capacity
        self._kept: OrderedDict[str, tuple[str, int]] = OrderedDict()  # The least recent comes first.
        self._coming: dict[str, asyncio.Event] = {}

    async def get(self, digest: str, download: Callable[[str], Awaitable[bytes]]) -> bytes:
        if coming := self._coming.get(digest):
            with suppress(TimeoutError):
                await asyncio.wait_for(coming.wait(), _SHARING_SECONDS)
        if kept := self._kept.get(digest):
            self._kept.move_to_end(digest)
            if (data := await self._disk.call(_read, kept[0], digest)) is not None:
                return data
            self._drop(digest)
        arrived = self._coming[digest] = asyncio.Event()
        try:
            await self._keep(digest, data := await download(digest))
            return data
        finally:
            arrived.set()
            self._coming.pop(digest, None)

    async def _keep(self, digest: str, data: bytes) -> None:
        path, size = self._spool.new_path("blob"), max(len(data), _BLOCK_BYTES)
        try:
            await self._disk.call(Path(path).write_bytes, data)
        except BaseException as error:
            remove_file(path)
            if isinstance(error, OSError):  # The run can do without.
                return
            raise
        self._drop(digest)
        self._kept[digest], self._room = (path, size), self._room - size
        while self._room < 0:
            self._drop(next(iter(self._kept)))

    def _drop(self, digest: str) -> None:
        if kept := self._kept.pop(digest, None):
            remove_file(kept[0])
            self._room += kept[1]


def _read(path: str, digest: str) -> bytes | None:
    """A cleaner may have taken it, or a step changed it."""
    with suppress(OSError):
        if digest_of(data := Path(path).read_bytes()) == digest:
            return data
    return None
