"""What one execution of a step holds: units of pools, locks, and a start under rate limits."""

import math
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from dagu_common import clock
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.resources import LOCK, MAX_NAME_BYTES, POOL, RATE
from dagu_common.text import shorten
from dagu_common.workflow.references import Scope
from dagu_common.workflow.step import Step
from dagu_worker.engine.run import Run
from dagu_worker.errors import StepError
from dagu_worker.runtimes.guard import Deadline


@dataclass(eq=False)
class _UnderLease:
    """A step with a lock is dead before the coordinator can give its worker up and hand the lock on."""

    run: Run
    deadline: Deadline

    def extend(self, deadline: float) -> None:
        self.run.resources.runtime.extend(self.deadline, deadline)

    def lapse(self) -> None:
        self.run.lapse()


@asynccontextmanager
async def holding(
    run: Run, step: Step, status: pb.StepStatus, scope: Scope, own: Deadline | None
) -> AsyncIterator[None]:
    """`own` is the deadline of a step whose lock is all that binds it to the lease."""

    def queued() -> None:
        status.state = pb.QUEUED
        run.delivery.changed()

    asked_at = clock.now()
    lease, bound = run.link.lease, own and _UnderLease(run, own)
    async with run.claims.holding(status.name, _needs(run, step, scope), queued):
        if bound:
            await lease.valid()
            lease.bind(bound)
        if status.state == pb.QUEUED:
            status.state = pb.RUNNING
            status.queued_ms += max(0, clock.now() - asked_at)
            if not status.retries and not status.executions:
                status.started_at = clock.now()
            run.delivery.changed()
        try:
            yield
        finally:
            if bound:
                lease.enforce()  # The guard may have killed the step while this process was frozen.
                lease.release(bound)
                bound.extend(math.inf)


def _needs(run: Run, step: Step, scope: Scope) -> dict[str, int]:
    def name_in(key: str, text: str) -> str:
        if unset := scope.first_unset(text):
            raise StepError(f'"{key}" needs {unset}, which has no value')
        if secret := run.secrets.found_in(name := scope.expand(text)):
            raise StepError(f'the name in "{key}" is stored, so it cannot hold the secret {secret}')
        if not name or shorten(name, MAX_NAME_BYTES) != name:
            raise StepError(f'"{key}" must be 1 to {MAX_NAME_BYTES} bytes of text, not "{shorten(name, 60)}"')
        return name

    needs = Counter[str]()
    for use in step.pool:
        needs[POOL + name_in("pool", use.name)] += use.units
    locks = (LOCK + name_in("lock", each) for each in step.lock)
    return {
        **needs,
        **dict.fromkeys((*locks, *(RATE + name_in("rate_limit", each) for each in step.rate_limit)), 1),
    }
