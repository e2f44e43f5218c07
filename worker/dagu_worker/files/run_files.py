"""What an attempt does about files: laying them out before its steps, and storing what those leave."""

import asyncio
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate

from dagu_common.errors import DaguError, explain
from dagu_common.files.packing import Packing, files_in
from dagu_common.files.paths import is_glob, parts_of
from dagu_common.files.scanning import Links, Scan
from dagu_common.files.trees import Extent, Limits, limits_of_results
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten
from dagu_common.workflow.step import Step
from dagu_worker.errors import StepError
from dagu_worker.files import deletions
from dagu_worker.files.artifacts import Artifacts
from dagu_worker.files.mover import Mover


class RunFiles:
    def __init__(
        self,
        mover: Mover,
        policy: pb.FilePolicy,
        work_dir: str,
        artifacts: Artifacts | None,
        warn: Callable[[str], None],
    ) -> None:
        self.mover, self.artifacts = mover, artifacts
        self._limits, self._work_dir, self._warn = limits_of_results(policy), work_dir, warn
        self._dependencies = pb.Tree()
        self._checkpoints: list[pb.Tree] = []
        self._turn = asyncio.Lock()  # Steps end in the order in which their checkpoints saw the directory.

    async def lay_out(self, dependencies: str, status: pb.DAGRunStatus) -> None:
        """Checkpoints go over the dependencies, in the order in which their steps ended."""
        if dependencies:
            with _explained("lay out the dependencies"):
                self._dependencies = await self.mover.fetch(dependencies, self._work_dir, shared=True)
        for step in sorted(
            (each for each in status.steps if each.checkpoint), key=lambda each: each.finished_at
        ):
            with _explained(f'restore the checkpoint of step "{step.name}"'):
                self._checkpoints.append(await self.mover.fetch(step.checkpoint, self._work_dir))
        if self.artifacts:
            with _explained("restore the artifacts"):
                await self.artifacts.restore(self._left(with_artifacts=False))

    async def keep(self, step: Step, status: pb.StepStatus, cwd: str) -> None:
        """Store what a later attempt would need, were it to keep this step's success."""
        await self.save_artifacts()
        if step.checkpoint:
            async with self._turn:
                with _explained("store the checkpoint"):
                    status.checkpoint = await self._store_checkpoint(step, cwd)

    async def save_artifacts(self) -> None:
        if self.artifacts:
            with _explained("store the artifacts"):
                await self.artifacts.save(self._left(with_artifacts=False))

    async def _store_checkpoint(self, step: Step, cwd: str) -> str:
        packing, unmatched = await self.mover.disk.call(self._select, step, cwd)
        for pattern in unmatched:
            self._warn(f'the checkpoint "{shorten(pattern, 200)}" of step "{step.name}" matched no files')
        digest = await self.mover.store(packing)
        self._left(with_artifacts=True).check(*Extent.of(packing.tree))  # Artifacts may have grown meanwhile.
        self._checkpoints.append(packing.tree)
        return digest

    def _select(self, step: Step, cwd: str) -> tuple[Packing, list[str]]:
        """Patterns start where the step ran, if that is within the run's directory."""
        below = os.path.relpath(os.path.realpath(cwd), os.path.realpath(self._work_dir))
        if ran_outside := below.partition("/")[0] == "..":
            below = ""
        scan = Scan(self._work_dir, Links.KEEP, self._left(with_artifacts=True))
        unmatched = [each for each in step.checkpoint if not scan.add(each, below)]
        for pattern in unmatched:
            shown = shorten(pattern, 200)
            if link := _link_on_the_way(os.path.join(self._work_dir, below), pattern):
                raise StepError(f'"{shown}" leads through the symlink "{link}"; name the real folder')
            # That a glob finds nothing may only mean that there was nothing to do today.
            if ran_outside or not is_glob(pattern):
                hint = f" in $DAG_RUN_WORK_DIR, and the step ran in {cwd}" if ran_outside else ""
                raise StepError(f'"{shown}" matched no files{hint}')
        packing = Packing(scan.found, files_in(self._work_dir))
        earlier = [self._dependencies, *self._checkpoints]
        deleted = deletions.find(self._work_dir, earlier, packing.found, step.checkpoint, below)
        packing.tree.deleted.extend(deleted)
        return packing, unmatched

    def _left(self, *, with_artifacts: bool) -> Limits:
        used = [Extent.of(each) for each in self._checkpoints]
        if with_artifacts and self.artifacts:
            used.append(self.artifacts.extent)
        return self._limits._replace(used=Extent(*map(sum, zip(Extent(), *used, strict=True))))


def _link_on_the_way(start: str, pattern: str) -> str:
    folders = accumulate(parts_of(pattern)[:-1], os.path.join)
    return next((each for each in folders if os.path.islink(os.path.join(start, each))), "")


@contextmanager
def _explained(aim: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StepError(f"cannot {aim}: {explain(error)}") from None
    except DaguError as error:
        raise StepError(f"cannot {aim}: {error}") from None
