"""The active scheduler's duty of keeping the store's calendars the same as its own."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from functools import partial

from dagu_common import logfmt
from dagu_common.config.calendars import MAX_CALENDARS
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.catalog.rewrites import CUT_SHORT_SECONDS
from dagu_coordinator.schedule import calendar_lookup
from dagu_coordinator.schedule.calendars import lacking
from dagu_coordinator.store import calendars, lease
from dagu_coordinator.store.calendars import Stored
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

_SECONDS = 2.0


class CalendarPublisher:
    def __init__(self, catalog: Catalog, store: Store, term: int) -> None:
        self._catalog, self._store, self._term = catalog, store, term
        self._published: dict[str, Stored] | None = None
        self._files: Sequence[DagFile] = ()
        self._used: set[str] = set()
        self._lock = asyncio.Lock()

    async def ensure(self) -> None:
        """No slot may be judged by the calendars of the scheduler before."""
        if self._published is None:
            await self.once()

    async def once(self) -> float:
        async with self._lock:
            before = self._published or {}
            found = await asyncio.to_thread(self._look, before)
            if found != self._published:
                await self._store.submit(partial(publish, term=self._term, found=found))
                self._published = found
                _log(before, found)
        return _SECONDS

    def _look(self, before: Mapping[str, Stored]) -> dict[str, Stored]:
        if (files := self._catalog.files) is not self._files:
            self._files, self._used = files, calendar_lookup.names_in(f.dag for f in files if not f.error)
        found = {}
        for name, source in self._catalog.config.calendars.items():
            loaded = calendar_lookup.load(name, source)
            # A file that has only just broken is most likely being rewritten.
            is_fresh_fault = loaded.stored.error and time.monotonic() - loaded.at < CUT_SHORT_SECONDS
            found[name] = before[name] if is_fresh_fault and name in before else loaded.stored
        unknown = sorted(self._used - found.keys())[:MAX_CALENDARS]
        return found | {name: Stored(error=lacking(name)) for name in unknown}


def publish(tx: Tx, term: int, found: Mapping[str, Stored]) -> None:
    lease.check(tx, term)
    calendars.save(tx, found)


def _log(before: Mapping[str, Stored], found: Mapping[str, Stored]) -> None:
    for name, stored in sorted(found.items() - before.items()):
        if stored.error:
            logfmt.error("A calendar cannot be used, so its slots are skipped", reason=stored.error)
        else:
            logfmt.info("Calendar changed" if name in before else "Calendar loaded", calendar=name)
