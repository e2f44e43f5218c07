"""Storing the statuses that workers send. One that cannot be stored fails its own run, and no other."""

import asyncio
from collections.abc import Sequence
from functools import partial

from dagu_common import logfmt
from dagu_common.errors import UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.store import lifecycle, records, reports, statuses
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

_Reports = Sequence[pb.StatusReport]


async def store_batch(store: Store, batch: pb.StatusBatch) -> list[int]:
    """Returns the attempts that are no longer the worker's to report on."""
    return await _store_or_split(store, batch.instance, batch.reports, batch.changes)


async def _store_or_split(store: Store, instance: str, whole: _Reports, changes: _Reports) -> list[int]:
    try:
        return await _store(store, instance, whole, changes)
    except UnavailableError:
        raise
    except Exception as error:  # noqa: BLE001 - the worker would send the same again for ever
        if len(whole) + len(changes) == 1:
            [report] = (*whole, *changes)
            reason = shorten(f"its status cannot be stored: {error}", 500)
            logfmt.error("Failing a run", attempt_id=report.attempt_id, reason=reason)
            await store.submit(partial(_fail, instance=instance, attempt_id=report.attempt_id, reason=reason))
            return [report.attempt_id]
    singly = [_store_or_split(store, instance, [each], []) for each in whole]
    singly += [_store_or_split(store, instance, [], [each]) for each in changes]
    return [attempt_id for fenced in await asyncio.gather(*singly) for attempt_id in fenced]


async def _store(store: Store, instance: str, whole: _Reports, changes: _Reports) -> list[int]:
    final = list(filter(reports.is_final, changes))
    progress = [each for each in changes if not reports.is_final(each)]
    writes = []
    if whole or final:
        writes.append(store.submit_item(reports.apply, reports.Reports(instance, whole, final)))
    if progress:
        writes.append(
            store.submit_unlocked(partial(statuses.save_changes, instance=instance, changes=progress))
        )
    if len(writes) == 1:
        return await writes[0]
    return [attempt_id for fenced in await asyncio.gather(*writes) for attempt_id in fenced]


def _fail(tx: Tx, instance: str, attempt_id: int, reason: str) -> None:
    attempt = records.by_id(tx, attempt_id)
    if attempt and attempt.instance == instance and attempt.state is State.RUNNING:
        lifecycle.abandon(tx, attempt, reason)
