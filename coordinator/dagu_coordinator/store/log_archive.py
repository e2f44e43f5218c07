"""Logs wherever they are: live, or archived in the blob store.

A worker may deliver more after its attempt has ended and been archived. It is then asked for the log from
the start, so a log that is in both places is the same bytes, and the longer one counts.
"""

import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from dagu_common.clock import DAY
from dagu_common.errors import NotFoundError, UnavailableError
from dagu_coordinator.store import records
from dagu_coordinator.store.blobs import owners
from dagu_coordinator.store.logs import LiveLogs, LogKey
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

if TYPE_CHECKING:
    from dagu_common.files.scanning import Found
    from dagu_coordinator.store.blobs.blob_store import BlobStore


class _Archive(NamedTuple):
    tree: str
    sizes: dict[str, int]


class AllLogs:
    """The live log is asked first: it is released only once the archive is committed."""

    def __init__(self, live: LiveLogs, store: Store, blobs: Callable[[], "BlobStore"]) -> None:
        self.live, self._store, self._blobs = live, store, blobs

    def size(self, key: LogKey) -> int:
        return max(self.live.size(key.attempt, key.name), self._archive(key.attempt).sizes.get(key.name, 0))

    def sizes(self, attempt: Attempt) -> dict[str, int]:
        """Of each of an attempt's logs, by the name that it is stored under."""
        live, archived = self.live.sizes(attempt), self._archive(attempt).sizes
        return {name: max(live.get(name, 0), archived.get(name, 0)) for name in live | archived}

    def read(self, key: LogKey, offset: int, count: int) -> bytes:
        return self.read_named(key.attempt, key.name, offset, count)

    def archive(self, attempt: Attempt, now: int) -> None:
        """Move a finished attempt's logs. It raises NotFoundError if its run is removed meanwhile."""
        live, archived = self.live.sizes(attempt), self._archive(attempt).sizes
        if grown := {name: size for name, size in live.items() if size > archived.get(name, 0)}:
            self._pack(attempt, archived | grown)
        is_old = now - (attempt.finished_at or now) > DAY
        # A shorter one is being sent again, and would have to begin once more.
        whole = {name: size for name, size in live.items() if is_old or size >= archived.get(name, 0)}
        self.live.release(attempt, whole)

    def _pack(self, attempt: Attempt, sizes: dict[str, int]) -> None:
        from dagu_common.files.packing import Packing
        from dagu_common.files.scanning import Found
        from dagu_common.files.trees import BLOB_BYTES, FILE

        def contents(log: "Found") -> Iterator[bytes]:
            for offset in range(0, log.size, BLOB_BYTES):
                count = min(BLOB_BYTES, log.size - offset)
                if len(data := self.read_named(attempt, log.path, offset, count)) < count:
                    raise UnavailableError(f"the log {log.path} became shorter while it was read")
                yield data

        def own(tx: Tx, digest: str) -> None:
            if not (current := records.by_id(tx, attempt.id)):
                raise NotFoundError("the run has been removed")
            owners.give(tx, [(current.run, digest)], is_tree=False)

        def record(tx: Tx, digest: str) -> None:
            own(tx, digest)
            known = _archive_of(tx, attempt.id).sizes  # A deposed scheduler may be at the same work.
            if any(size > sizes.get(name, 0) for name, size in known.items()):
                raise UnavailableError("another process has archived more of them")
            tx.defer("DELETE FROM log_archives WHERE attempt = ?", attempt.id)
            tx.insert("log_archives", {"attempt": attempt.id, "tree": digest, "sizes": json.dumps(sizes)})

        packing = Packing([Found(name, FILE, size=size) for name, size in sorted(sizes.items())], contents)
        self._blobs().put_all(packing.blobs(), own)
        self._blobs().put(packing.manifest(), record)

    def read_named(self, attempt: Attempt, name: str, offset: int, count: int) -> bytes:
        data = self.live.read(attempt, name, offset, count)
        if len(data) < count and (archive := self._archive(attempt)).sizes.get(name, 0) > offset + len(data):
            return self._blobs().tree(archive.tree).reader(name)(offset, count)
        return data

    def _archive(self, attempt: Attempt) -> _Archive:
        return self._store.read(partial(_archive_of, attempt_id=attempt.id))


def _archive_of(tx: Tx, attempt_id: int) -> _Archive:
    row = tx.row("SELECT tree, sizes FROM log_archives WHERE attempt = ?", attempt_id)
    return _Archive(row[0], json.loads(row[1])) if row else _Archive("", {})
