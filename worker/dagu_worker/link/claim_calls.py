"""One attempt's claims on pools, locks and rate limits. Each call is safe to repeat, on any connection."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from itertools import count

from dagu_common.errors import DaguError
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.concurrency import cancel_all
from dagu_worker.link.link import Link

_CLOSING_SECONDS = 0.25
_STOPPING_SECONDS = 0.5  # Between releases of a lock that stays held for a child that has yet to stop.


class ClaimCalls:
    def __init__(self, link: Link, attempt_id: int) -> None:
        self._link, self._attempt_id, self._calls = link, attempt_id, count(1)
        self._releases: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def holding(
        self, step: str, needs: Mapping[str, int], queued: Callable[[], None]
    ) -> AsyncIterator[None]:
        """`queued` is called if it has to wait."""
        call = next(self._calls)
        try:
            if not await self._ask(pb.ClaimRequest(call=call, step=step, needs=needs)):
                queued()
                while not await self._ask(pb.ClaimRequest(call=call, operation=pb.ClaimRequest.AWAIT)):
                    pass
            yield
        finally:  # The step does not wait for this, so that it can end while no coordinator answers.
            release = asyncio.create_task(self._release(call))
            self._releases.add(release)
            release.add_done_callback(self._releases.discard)

    async def close(self) -> None:
        """The final status releases whatever is left, but only after the files and logs are sent."""
        try:
            if self._releases:
                await asyncio.wait(self._releases, timeout=_CLOSING_SECONDS)
        finally:
            await cancel_all(list(self._releases))

    async def _release(self, call: int) -> None:
        with suppress(DaguError):  # The attempt was given up, and its claims went with it.
            while await self._ask(pb.ClaimRequest(call=call, operation=pb.ClaimRequest.RELEASE)):
                await asyncio.sleep(_STOPPING_SECONDS)

    async def _ask(self, request: pb.ClaimRequest) -> bool:
        request.instance, request.attempt_id = self._link.instance, self._attempt_id
        return (await self._link.call(lambda connection: connection.claim(request))).granted
