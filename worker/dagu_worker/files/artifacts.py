"""A run's folder of artifacts, which is stored whenever it has changed and carries over to later attempts."""

import asyncio
import os
import re
from collections.abc import Callable

from dagu_common.files.packing import Packing, files_in
from dagu_common.files.paths import checked_path, parts_of
from dagu_common.files.scanning import Links, Scan
from dagu_common.files.trees import Extent, Limits
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten
from dagu_worker.errors import StepError
from dagu_worker.files.mover import Mover


class Artifacts:
    def __init__(
        self, directory: str, status: pb.DAGRunStatus, mover: Mover, warn: Callable[[str], None]
    ) -> None:
        self.directory, self.extent = directory, Extent()
        self.inherited: set[str] = (
            set()
        )  # The paths that an earlier attempt left, which this one may replace.
        self._status, self._mover, self._warn = status, mover, warn
        self._is_whole = not status.artifacts
        self._saved: Packing | None = None
        self._turn = asyncio.Lock()

    def path_of(self, relative: str) -> str:
        """It does not lead through a symlink, since what lies behind one is not stored."""
        if unresolved := re.search(r"\$\{[\w.]+\}", relative):
            raise StepError(f"artifact: {unresolved[0]} in its path has no value")
        try:
            path = os.path.join(os.path.realpath(self.directory), *parts_of(checked_path(relative)))
        except ValueError as error:
            raise StepError(f"artifact: {error}") from None
        if os.path.realpath(path) != path:
            raise StepError(f'artifact: "{shorten(relative, 200)}" leads through a symlink')
        return path

    async def restore(self, limits: Limits) -> None:
        """A folder that the DAG chose may also hold what an earlier attempt left on this machine."""
        if not self._is_whole:
            self.extent = Extent.of(await self._mover.fetch(self._status.artifacts, self.directory))
            self._is_whole = True
        root, scan = os.path.realpath(self.directory), await self._mover.disk.call(self._scan, limits)
        self.inherited = {f"{root}/{each.path}" for each in scan.found}

    async def save(self, limits: Limits) -> None:
        if not self._is_whole:  # It would take the place of those that are stored.
            self._warn("new artifacts are not stored, because those of the earlier attempt were not fetched")
            return
        async with self._turn:
            scan = await self._mover.disk.call(self._scan, limits)
            if scan.ignored:
                name = shorten(min(scan.ignored), 200)
                self._warn(f'symlinks and special files, such as "{name}", are not stored as artifacts')
            if (found := scan.found) != (self._saved and self._saved.found):
                packing = Packing(found, files_in(self.directory), self._saved)
                self._status.artifacts = await self._mover.store(packing)
                self._saved, self.extent = packing, Extent.of(packing.tree)

    def _scan(self, limits: Limits) -> Scan:
        scan = Scan(self.directory, Links.IGNORE, limits)
        scan.add(".")
        return scan
