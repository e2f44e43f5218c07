"""One step's long waits, and where it goes on from after one that an earlier attempt began."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial

from dagu_common import clock
from dagu_common.clock import SECOND
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.engine.parking import Parking
from dagu_worker.engine.run import Run
from dagu_worker.steps.wait import sleep_until


class StepPauses:
    def __init__(self, run: Run, status: pb.StepStatus, parking: Parking) -> None:
        self._run, self._status, self._parking = run, status, parking
        self.resumed = (
            pb.Wait.FromString(status.wait.SerializeToString()) if status.state == pb.WAITING else None
        )
        self.tries = status.wait.tries  # The retries that this round has used.
        status.ClearField("wait")

    def frees_worker(self, milliseconds: int, *, by_default: bool) -> bool:
        """Someone at a terminal has asked to see the run through."""
        return self._run.resources.service and self._run.dag.is_durable(milliseconds, by_default=by_default)

    async def between_executions(self, kind: pb.Wait.Kind, seconds: float) -> None:
        if self.frees_worker(length := round(seconds * SECOND), by_default=False):
            await self.until(kind, clock.now() + length)
        else:
            await asyncio.sleep(seconds)

    async def until(self, kind: pb.Wait.Kind, end: int) -> None:
        """The store's clock may be ahead of ours, so what is left of a resumed wait may be short."""
        wake = partial(sleep_until, end, clock.now)
        if self.resumed and not self.frees_worker(end - clock.now(), by_default=True):
            await wake()
        else:
            self._status.wait.until = end
            await self.park(kind, wake)

    async def park(self, kind: pb.Wait.Kind, wake: Callable[[], Awaitable[None]]) -> None:
        status = self._status
        status.wait.kind, status.wait.tries = kind, self.tries
        await self._parking.park(status, wake)
        status.state = pb.RUNNING
        status.ClearField("wait")
        self._run.delivery.changed()
