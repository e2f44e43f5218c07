"""Putting, getting and freeing blobs, wherever their bytes lie.

Each copy remembers its place, so what was stored before `blobs.url` changed can still be read.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import lru_cache, partial
from typing import TypeVar

from dagu_common.config.settings import Config
from dagu_common.errors import DaguError, UnavailableError
from dagu_common.files import trees
from dagu_common.files.packing import Packed
from dagu_coordinator.store.blobs import copies, owners
from dagu_coordinator.store.blobs.copies import Copy
from dagu_coordinator.store.blobs.database import DatabasePlace
from dagu_coordinator.store.blobs.folder import FolderPlace
from dagu_coordinator.store.blobs.place import BlobStoreError, Place
from dagu_coordinator.store.blobs.stored_tree import StoredTree
from dagu_coordinator.store.driver import Concurrent
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

T = TypeVar("T")
Claim = Callable[[Tx, str], object]  # Names or holds a digest, in the transaction that finds it stored.

_THREADS = 8
_FAULT_SECONDS = 30
_FREED_AT_ONCE = 100


class LostBlobError(DaguError):
    """Its bytes are missing, or are not what was stored."""


class BlobStore:
    """Its methods block. An event loop runs them in `transfers`, or in `chores` if they move many blobs."""

    def __init__(self, config: Config, store: Store) -> None:
        self.transfers = ThreadPoolExecutor(_THREADS, "blob")
        self.chores = ThreadPoolExecutor(_THREADS, "blob-chore")
        self.tree = lru_cache(8)(self._tree)
        self._config, self._store = config, store
        driver = store.driver
        own = DatabasePlace(driver) if isinstance(driver, Concurrent) else FolderPlace(config.blob_dir)
        self._places: dict[str, Place] = {"": own}
        self._fault, self.is_closed = (0.0, ""), False

    @property
    def fault(self) -> str:
        """Why its last use failed, if that was just now."""
        when, error = self._fault
        return error if time.monotonic() - when < _FAULT_SECONDS else ""

    def check_settings(self) -> None:
        self._place(self._config.blobs_url)

    def put(self, blob: Packed, claim: Claim) -> None:
        """A copy that is there already is read back first, and replaced if it is damaged."""

        def reuse(tx: Tx) -> bool:
            return copies.stored(tx, blob.digest) == present and claimed(tx)

        def complete(tx: Tx) -> bool:
            return copies.complete(tx, copy, damaged=present) and claimed(tx)

        def claimed(tx: Tx) -> bool:
            claim(tx, blob.digest)
            return True

        present = self._store.read(partial(copies.stored, digest=blob.digest))
        if present and self._holds(present, blob.data) and self._store.write(reuse):
            return
        copy = Copy.new(blob.digest, len(blob.data), self._config.blobs_url)
        self._store.write(partial(copies.reserve, copy=copy))
        self._using(copy.place, lambda place: place.write(copy.name, blob.data))
        if not self._store.write(complete):
            raise BlobStoreError("a blob took so long to store that it was given up")

    def put_all(self, blobs: Iterable[Packed], claim: Claim) -> None:
        under_way: deque[Future[None]] = deque()
        try:
            for blob in blobs:
                under_way.append(self.transfers.submit(self.put, blob, claim))
                if len(under_way) >= _THREADS // 2:
                    under_way.popleft().result()
            while under_way:
                under_way.popleft().result()
        finally:
            wait(under_way)

    def get(self, digest: str) -> bytes:
        copy = self._store.read(partial(copies.stored, digest=digest))
        data = self._using(copy.place, lambda place: place.read(copy.name)) if copy else None
        if data is not None and trees.digest_of(data) == digest:
            return data
        self._store.write(partial(owners.distrust_snapshots, digest=digest))
        fault = "is missing from" if data is None else "is damaged in"
        raise LostBlobError(f"the blob {digest[:12]} {fault} the blob store {self._name_of(copy)}")

    def free_unnamed(self) -> None:
        """Remove what is due and is named by nothing. What cannot be removed now comes up again."""
        while not self.is_closed and self._store.read(copies.is_any_due):
            doomed = self._store.write(partial(copies.condemn, limit=_FREED_AT_ONCE))
            for url in sorted({each.place for each in doomed}):
                self._free(url, [each for each in doomed if each.place == url])

    def close(self) -> None:
        self.is_closed = True
        self.chores.shutdown(cancel_futures=True)
        self.transfers.shutdown(cancel_futures=True)

    def _tree(self, digest: str) -> StoredTree:
        return StoredTree(trees.parse(self.get(digest)), self.get)

    def _holds(self, copy: Copy, data: bytes) -> bool:
        try:
            return self._using(copy.place, lambda place: place.read(copy.name)) == data
        except BlobStoreError:
            if copy.place == self._config.blobs_url:
                raise
            return False  # A former place must not stand in the way of new runs.

    def _free(self, url: str, doomed: list[Copy]) -> None:
        self._using(url, lambda place: place.remove([each.name for each in doomed]))
        self._store.write(partial(copies.forget, removed=doomed))

    def _using(self, url: str, work: Callable[[Place], T]) -> T:
        if self.is_closed:
            raise UnavailableError("this process is stopping")
        try:
            return work(self._place(url))
        except BlobStoreError as error:
            self._fault = time.monotonic(), str(error)
            raise

    def _place(self, url: str) -> Place:
        if url not in self._places:
            if not self._config.blobs_url:
                raise BlobStoreError(f"some blobs are in {url}, but blobs.url is not set")
            from dagu_coordinator.store.blobs.s3 import S3Place

            self._places[url] = S3Place(url, self._config)
        return self._places[url]

    def _name_of(self, copy: Copy | None) -> str:
        own = self._store.driver.name if self._config.store_url else self._config.blob_dir
        return (copy and copy.place) or own
