"""Noticing DAG files that are added, changed or removed.

Files are polled, because change notifications miss swapped symlinks and network mounts. The
folder's own timestamp is a cheap hint between full scans, which are spaced by what they cost.
"""

import asyncio
import os
import time
from collections.abc import Callable
from contextlib import suppress

from dagu_common import logfmt
from dagu_coordinator.catalog import Catalog, DagFile

_SECONDS = 1.0
_IDLE_RATIO = 800  # Scanning unchanged files takes at most this fraction of the time.


class Discovery:
    def __init__(self, catalog: Catalog, directory: str, changed: Callable[[], None]) -> None:
        self.ready = False  # Until the first scan, an empty catalog does not mean that DAGs are gone.
        self._catalog, self._directory, self._changed = catalog, directory, changed
        self._stamp: tuple[int, int] | None = None
        self._next_scan = 0.0
        self._seen: list[DagFile] | None = None
        self._errors: set[str] = set()

    async def once(self) -> float:
        stamp = None
        with suppress(OSError):
            stamp = (stat := os.stat(self._directory)).st_ino, stat.st_mtime_ns
        if stamp != self._stamp or time.monotonic() >= self._next_scan:
            self._stamp = stamp
            changed, cost = await asyncio.to_thread(self._scan)
            self._next_scan = time.monotonic() + (0 if changed else cost * _IDLE_RATIO)
            self._report()
            if changed:
                self.ready = True
                self._changed()
        return _SECONDS

    def _scan(self) -> tuple[bool, float]:
        began = time.thread_time()
        self._catalog.scan()
        # Others scan too, so the scan's own word on what changed will not do.
        seen, self._seen = self._seen, self._catalog.files
        return self._catalog.scanned and seen is not self._seen, time.thread_time() - began

    def _report(self) -> None:
        errors = {file.error for file in self._catalog.files if file.error} | {self._catalog.error} - {""}
        for error in sorted(errors - self._errors):
            logfmt.error("DAG cannot be loaded", error=error)
        self._errors = errors
