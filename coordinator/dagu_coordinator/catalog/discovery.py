"""Noticing DAG files that are added, changed or removed.

Files are polled, because change notifications miss swapped symlinks and network mounts. The
folder's own timestamp is a cheap hint between full scans, which are spaced by what they cost.
"""

import asyncio
import time
from collections.abc import Callable

from dagu_common import logfmt
from dagu_common.errors import UnavailableError
from dagu_coordinator.catalog import base_config
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.catalog.folder import signature_of
from dagu_coordinator.store.store import Store

_SECONDS = 1.0
_IDLE_RATIO = 800  # Scanning unchanged files takes at most this fraction of the time.


class Discovery:
    def __init__(self, catalog: Catalog, store: Store, changed: Callable[[], None]) -> None:
        self.wake = asyncio.Event()
        self._catalog, self._store, self._changed = catalog, store, changed
        self._directory = catalog.config.dags_dir
        self._leads, self._scanned_leading = False, False
        self._stamp: object = None
        self._next_scan = 0.0
        self._seen: tuple[list[DagFile] | None, object] = None, None
        self._said: set[str] = set()

    @property
    def has_looked(self) -> bool:
        """Whether it has scanned since this scheduler became the active one."""
        return self._leads and self._scanned_leading

    @property
    def ready(self) -> bool:
        """Until the folder could be read, an empty catalog does not mean that DAGs are gone."""
        return self.has_looked and self._catalog.scanned

    def lead(self, leads: bool) -> None:
        """The active scheduler reads its own base.yaml, and any other process follows that one."""
        self._leads, self._scanned_leading = leads, False
        self.wake.set()

    async def once(self) -> float:
        leads, catalog = self._leads, self._catalog
        is_new_role = leads and not self._scanned_leading
        if is_new_role or not leads:
            await asyncio.to_thread(self._compare_bases, leads)
        stamp = signature_of(self._directory), catalog.base.version
        if (
            is_new_role
            or stamp != self._stamp
            or catalog.awaits_a_writer
            or time.monotonic() >= self._next_scan
        ):
            changed, cost = await asyncio.to_thread(self._scan)
            self._stamp, self._scanned_leading = stamp, leads
            self._next_scan = time.monotonic() + (0 if changed else cost * _IDLE_RATIO)
            self._report()
            if changed or is_new_role:
                self._changed()
        return _SECONDS

    def _compare_bases(self, leads: bool) -> None:
        try:
            theirs = self._store.read(base_config.published)
        except UnavailableError:
            if leads:
                raise
            return  # The files are still worth showing.
        self._catalog.base.compare_with(theirs and theirs._replace(active=theirs.active and not leads))

    def _scan(self) -> tuple[bool, float]:
        began, catalog = time.thread_time(), self._catalog
        catalog.scan()
        # Others scan too, so the scan's own word on what changed will not do.
        (files, troubles), self._seen = self._seen, (catalog.files, catalog.troubles)
        return files is not catalog.files or troubles != catalog.troubles, time.thread_time() - began

    def _report(self) -> None:
        errors = {file.error for file in self._catalog.files if file.error}
        troubles = {each.message: each for each in self._catalog.troubles}
        for error in sorted(errors - self._said):
            logfmt.error("DAG cannot be loaded", error=error)
        for message in sorted(troubles.keys() - self._said - errors):
            if troubles[message].is_general:
                logfmt.error("DAG cannot be loaded", error=message)
            else:
                logfmt.warning("DAG files are left out", reason=message)
        self._said = errors | troubles.keys()
