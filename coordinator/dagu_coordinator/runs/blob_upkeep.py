"""The blob store's two duties: freeing what nothing names, and archiving the logs of finished runs."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from itertools import islice

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_common.errors import DaguError, NotFoundError
from dagu_coordinator.store import records
from dagu_coordinator.store.blobs.blob_store import BlobStore
from dagu_coordinator.store.blobs.place import BlobStoreError
from dagu_coordinator.store.log_archive import AllLogs
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import OutageError

_SECONDS = 5.0
_IDLE_RATIO, _LONGEST_REST = 20, 60.0  # Looking through many folders takes a small share of the time.
_SETTLING = 2 * SECOND


class Chore:
    """A duty whose pass may take long or fail without the process being unwell. `/health` warns of that."""

    def __init__(self, blobs: BlobStore, work: Callable[[], None], failure: str) -> None:
        self._blobs, self._work, self._failure = blobs, work, failure
        self._pass: asyncio.Future[None] | None = None
        self._began, self._said = 0.0, ""

    async def once(self) -> float:
        if not self._pass:
            self._began = time.monotonic()
            self._pass = asyncio.get_running_loop().run_in_executor(self._blobs.chores, self._try)
        if not (await asyncio.wait([self._pass], timeout=_SECONDS))[0]:
            return 0
        ended, self._pass = self._pass, None
        ended.result()
        return min(max(_SECONDS, (time.monotonic() - self._began) * _IDLE_RATIO), _LONGEST_REST)

    def _try(self) -> None:
        try:
            self._work()
        except DaguError as error:
            if str(error) != self._said and not self._blobs.is_closed:
                logfmt.error(self._failure, reason=str(error))
            self._said = str(error)
        else:
            self._said = ""


def freeing(blobs: BlobStore) -> Chore:
    return Chore(blobs, blobs.free_unnamed, "Unused blobs cannot be removed; it will be tried again")


def archiving(store: Store, logs: AllLogs, blobs: BlobStore) -> Chore:
    work = partial(archive_logs, store, logs, blobs)
    return Chore(blobs, work, "Logs cannot be archived; they stay where they are")


def archive_logs(store: Store, logs: AllLogs, blobs: BlobStore) -> None:
    """It goes by the live logs, which are few once it has caught up, and so also finds what came late."""
    ids, fault = logs.live.attempts(), None
    while some := list(islice(ids, 200)):
        now, found = store.read(lambda tx: (tx.now, records.by_ids(tx, some)))
        for attempt in found.values():
            if blobs.is_closed:
                return
            try:
                if attempt.finished_at and now - attempt.finished_at >= _SETTLING:
                    logs.archive(attempt, now)
            except NotFoundError:
                continue
            except (BlobStoreError, OutageError):
                raise
            except DaguError as error:  # One attempt must stop no other.
                fault = error
    if fault:
        raise fault
