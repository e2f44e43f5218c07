"""Moving whole trees between one attempt's folders and the blob store, a few blobs at a time."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from typing import Any

from dagu_common.files import trees
from dagu_common.files.packing import Packed, Packing
from dagu_common.files.unpacking import Unpacking
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.concurrency import cancel_all
from dagu_worker.files import deletions
from dagu_worker.files.cache import Cache
from dagu_worker.files.disk import Disk
from dagu_worker.link.blob_calls import BlobCalls

_AHEAD = 6  # Blobs in memory.


class Mover:
    """Its methods raise OSError for a fault of this machine, and DaguError for any other."""

    def __init__(self, calls: BlobCalls, disk: Disk, cache: Cache) -> None:
        self.calls, self.disk, self._cache = calls, disk, cache
        self._owned: set[str] = set()  # What the run is known to have, which need not be sent.

    async def fetch(self, digest: str, root: str, *, shared: bool = False) -> pb.Tree:
        """A `shared` tree is one that other runs are likely to need too."""

        async def get(digest: str) -> bytes:
            return await (self._cache.get(digest, self.calls.get) if shared else self.calls.get(digest))

        tree = await self.disk.call(trees.parse, await get(digest))
        if tree.deleted:
            await self.disk.call(deletions.repeat, root, tree.deleted)
        unpacking = Unpacking(root, tree)
        async with _tasks() as coming:
            for blob in tree.blobs:
                coming.append(asyncio.create_task(get(blob.digest)))
                if len(coming) >= _AHEAD:
                    await self.disk.call(unpacking.write, await _oldest(coming))
            while coming:
                await self.disk.call(unpacking.write, await _oldest(coming))
        if not tree.blobs:
            await self.disk.call(unpacking.write)
        if not shared:
            self._owned.update(blob.digest for blob in tree.blobs)
        return tree

    async def store(self, packing: Packing) -> str:
        """Returns the tree's digest, or nothing if it is empty."""
        blobs = packing.blobs()
        async with _tasks() as going:
            while blob := await self.disk.call(_next, blobs):
                if blob.digest not in self._owned:
                    going.append(asyncio.create_task(self._put(blob)))
                if len(going) >= _AHEAD:
                    await _oldest(going)
            while going:
                await _oldest(going)
        if not packing.tree.entries and not packing.tree.deleted:
            return ""
        manifest = await self.disk.call(packing.manifest)
        await self.calls.put(manifest, is_tree=True)
        return manifest.digest

    async def _put(self, blob: Packed) -> None:
        await self.calls.put(blob)
        self._owned.add(blob.digest)


def _next(blobs: Iterator[Packed]) -> Packed | None:
    return next(blobs, None)


async def _oldest(tasks: deque[asyncio.Task[Any]]) -> Any:
    result = await tasks[0]
    tasks.popleft()
    return result


@asynccontextmanager
async def _tasks() -> AsyncIterator[deque[asyncio.Task[Any]]]:
    tasks: deque[asyncio.Task[Any]] = deque()
    try:
        yield tasks
    finally:
        await cancel_all(tasks)
        for task in tasks:
            _ = task.cancelled() or task.exception()  # Only the first failure is raised.
