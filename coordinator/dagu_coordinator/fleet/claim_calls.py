"""Steps taking, awaiting and releasing units of pools, locks and rate limits."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from dagu_common.clock import SECOND
from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.features import Feature
from dagu_common.protocol.resources import LOCK, MAX_NAME_BYTES, MAX_NEEDS, POOL, RATE
from dagu_common.text import shorten
from dagu_coordinator.store import allotment, claims, lease, records
from dagu_coordinator.store.allotment import Limit
from dagu_coordinator.store.claims import Ledger
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Topic, Tx

_AWAIT_SECONDS, _IDLE_SECONDS = 25, 5


def limits_of(config: Config) -> dict[str, Limit]:
    pools = {POOL + name: Limit(size) for name, size in config.pools.items()}
    return pools | {RATE + name: Limit(*rate) for name, rate in config.rate_limits.items()}


class ClaimCalls:
    def __init__(self, config: Config, store: Store) -> None:
        self._limits, self._store = limits_of(config), store
        self._waiting: dict[asyncio.Future[bool], tuple[int, int]] = {}
        self._write_all = self._write  # The store groups the items of one and the same object.
        self.changed = store.alarm(Topic.GRANT)

    async def answer(self, request: pb.ClaimRequest) -> pb.ClaimReply:
        if request.operation == pb.ClaimRequest.AWAIT:
            return pb.ClaimReply(granted=await self._wait(request))
        ledger = await self._store.submit_item(self._write_all, request)
        _settle(self._waiting, ledger, is_complete=False)
        claim = ledger.find(request.attempt_id, request.call)
        return pb.ClaimReply(granted=bool(claim and claim.granted_at is not None))

    async def once(self) -> float:
        """Wake those whose claim was settled elsewhere, and grant what a rate limit has come to allow."""
        if not (waiting := dict(self._waiting)):
            return _IDLE_SECONDS
        now, ledger = await asyncio.to_thread(self._store.read, lambda tx: (tx.now, claims.read(tx)))
        if ledger.due:
            await self._store.submit(claims.hand_on)
            return 0
        _settle(waiting, ledger, is_complete=True)
        return min([_IDLE_SECONDS, *((at - now) / SECOND for at in ledger.opens_at.values())])

    async def _wait(self, request: pb.ClaimRequest) -> bool:
        def read(tx: Tx) -> Ledger:
            _check_holder(tx, request)
            return claims.read(tx)

        settled: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        self._waiting[settled] = key = request.attempt_id, request.call  # First, so that no grant is missed.
        try:
            ledger = await asyncio.to_thread(self._store.read, read)
            _settle({settled: key}, ledger, is_complete=True)
            if ledger.spent:  # Only the duty watches the clock for a rate limit.
                self.changed.set()
            with suppress(TimeoutError):
                return await asyncio.wait_for(settled, _AWAIT_SECONDS)
            return False
        finally:
            del self._waiting[settled]
            if settled.done() and not settled.cancelled():
                settled.exception()  # The read may have failed first, for the same reason.

    def _write(self, tx: Tx, requests: Sequence[pb.ClaimRequest]) -> list[Ledger]:
        """Those that came together share one hand-over."""
        taking = [each for each in requests if each.operation != pb.ClaimRequest.RELEASE]
        has_scheduler, *attempts = tx.together(
            [
                lambda tx: bool(taking and lease.active(tx)),
                *(partial(_check_holder, request=each) for each in requests),
            ]
        )
        for request, attempt in zip(requests, attempts, strict=True):
            if request.operation == pb.ClaimRequest.RELEASE:
                claims.release(tx, attempt, request.call)
            else:
                self._take(tx, request, attempt, has_scheduler)
        ledger = claims.hand_on(tx)
        for fault in filter(None, (allotment.fault(each.needs, ledger.limits) for each in taking)):
            raise InvalidError(fault)
        return [ledger] * len(requests)

    def _take(self, tx: Tx, request: pb.ClaimRequest, attempt: records.Attempt, has_scheduler: bool) -> None:
        needs = dict(request.needs)
        if len(needs) > MAX_NEEDS or not all(map(_is_resource, needs)) or not all(needs.values()):
            raise InvalidError("the claim names no proper pool, lock or rate limit")
        sized = [name for name in needs if not name.startswith(LOCK)]
        if sized and not has_scheduler:  # As under `dagu start` alone. What is stored may be long gone.
            if fault := allotment.fault(needs, self._limits, "config.yaml"):
                raise InvalidError(fault)
            claims.resize(tx, {name: self._limits[name] for name in sized})
        claims.take(tx, attempt, request.call, shorten(request.step, 2000), needs)


def _check_holder(tx: Tx, request: pb.ClaimRequest) -> records.Attempt:
    attempt = records.running_with(tx, request.instance, request.attempt_id)
    if not attempt.uses(Feature.LIMITS) or request.call >= 2**62:
        raise InvalidError(f"{attempt.dag} has no step with a pool, a lock or a rate limit")
    return attempt


def _is_resource(name: str) -> bool:
    return name.startswith((POOL, LOCK, RATE)) and shorten(name, MAX_NAME_BYTES + len(POOL)) == name


def _settle(
    waiting: dict[asyncio.Future[bool], tuple[int, int]], ledger: Ledger, *, is_complete: bool
) -> None:
    """A ledger `is_complete` if it was read after all of them had joined the line."""
    known = {(each.attempt, each.call): each for each in ledger.claims}
    for settled, key in (each for each in waiting.items() if not each[0].done()):
        if (claim := known.get(key)) is None:
            if is_complete:
                settled.set_exception(InvalidError("the run is not running on this worker"))
        elif claim.granted_at is not None:
            settled.set_result(True)
        elif fault := allotment.fault(claim.needs, ledger.limits):
            settled.set_exception(InvalidError(fault))
