"""Workers putting and getting blobs. Each reaches only those of a run that it is running."""

import asyncio
import re
from collections.abc import Callable
from functools import partial

from dagu_common.config.settings import Config
from dagu_common.errors import InvalidError, UnavailableError
from dagu_common.files import trees
from dagu_common.files.packing import Packed
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import STREAM_BYTES
from dagu_coordinator.store import records, uploads
from dagu_coordinator.store.blobs import owners
from dagu_coordinator.store.blobs.blob_store import BlobStore
from dagu_coordinator.store.blobs.place import BlobStoreError
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx


def file_policy(config: Config) -> pb.FilePolicy:
    return pb.FilePolicy(
        max_bytes=min(config.max_artifacts_size, 2**63),
        max_entries=config.max_artifacts_entries,
        patience_ms=config.blobs_patience,
    )


class BlobCalls:
    def __init__(self, config: Config, store: Store, blobs: BlobStore) -> None:
        self._store, self._blobs = store, blobs
        self._limits = trees.limits_of_results(file_policy(config))

    async def put(self, request: pb.BlobRequest) -> pb.BlobReply:
        return await self._answer(self._put, request)

    async def get(self, request: pb.BlobRequest) -> pb.BlobReply:
        return await self._answer(self._get, request)

    async def _answer(
        self, work: Callable[[pb.BlobRequest], pb.BlobReply], request: pb.BlobRequest
    ) -> pb.BlobReply:
        if not re.fullmatch("[0-9a-f]{64}", request.digest):
            raise InvalidError("a blob is known by its SHA-256 digest")
        try:
            return await asyncio.get_running_loop().run_in_executor(self._blobs.transfers, work, request)
        except BlobStoreError as error:
            return pb.BlobReply(error=str(error))

    def _put(self, request: pb.BlobRequest) -> pb.BlobReply:
        """The bytes are always asked for: knowing a digest must not be enough to come to own a blob."""

        def own(tx: Tx, digest: str) -> None:
            owners.give(tx, [(_held(tx, request).run, digest)], is_tree=request.is_tree)
            if was_uploaded:
                uploads.remove(tx, digest)

        attempt, data = self._store.read(partial(_held, request=request)), request.data
        if was_uploaded := not data:
            data = self._store.read(partial(uploads.assembled, digest=request.digest)) or b""
            if not data:
                raise UnavailableError("the uploaded blob is not here")
        elif trees.digest_of(data) != request.digest:
            return pb.BlobReply(error="a blob arrived damaged: it does not match its digest")
        if request.is_tree:
            self._check_tree(attempt, trees.parse(data))
        elif len(data) > trees.BLOB_BYTES:
            raise InvalidError(f"a blob of a file may have {trees.BLOB_BYTES:,} bytes at most")
        self._blobs.put(Packed(request.digest, data), own)
        return pb.BlobReply(size=len(data))

    def _check_tree(self, attempt: Attempt, tree: pb.Tree) -> None:
        self._limits.check(*trees.Extent.of(tree))
        digests = [each.digest for each in tree.blobs]
        # It is read again, since an import may have renumbered its run.
        sizes = self._store.read(
            lambda tx: owners.sizes_of(tx, (records.by_id(tx, attempt.id) or attempt).run, digests)
        )
        if any(sizes.get(each.digest) != each.size for each in tree.blobs):
            raise InvalidError("the list of files names a blob that this run has not put")

    def _get(self, request: pb.BlobRequest) -> pb.BlobReply:
        def check(tx: Tx) -> None:
            attempt = _held(tx, request)
            if not owners.may_read(tx, attempt.run, attempt.dependencies, request.digest):
                raise InvalidError("the run has no such blob")

        self._store.read(check)
        data, start = self._blobs.get(request.digest), request.offset
        return pb.BlobReply(size=len(data), data=data[start : start + min(request.limit, STREAM_BYTES)])


def _held(tx: Tx, request: pb.BlobRequest) -> Attempt:
    return records.running_with(tx, request.instance, request.attempt_id)
