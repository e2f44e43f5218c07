"""Starting automatic retries of whole runs when they come due."""

import asyncio
from functools import partial

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_coordinator.store import lease, lifecycle, records, runs
from dagu_coordinator.store.records import Attempt, Cause, Priority
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

_LONGEST_SLEEP = 10.0


async def once(store: Store, term: int) -> float:
    wait = await asyncio.to_thread(store.read, _until_due)
    if wait > 0:
        return min(wait, _LONGEST_SLEEP)
    for attempt, retried in await store.submit(partial(retry_due, term=term)):
        message = "Retrying run" if retried else "Run is past scheduler.retry_failure_window; not retrying"
        logfmt.info(message, dag=attempt.dag, run_id=attempt.run_id, failed_attempt=attempt.number)
    return 0


def retry_due(tx: Tx, term: int) -> list[tuple[Attempt, bool]]:
    window = lease.check(tx, term).policy.retry_window
    handled = [
        (each, tx.now - (each.finished_at or 0) < window) for each in records.retries_due(tx, limit=200)
    ]
    further = []
    for attempt, in_window in handled:
        if in_window:
            further.append(runs.Further(attempt, Cause.AUTOMATIC, runs.Placement(Priority(attempt.priority))))
        else:
            lifecycle.give_up_retry(tx, attempt)
    runs.add_attempts(tx, further)
    return handled


def _until_due(tx: Tx) -> float:
    due = records.next_retry(tx)
    return _LONGEST_SLEEP if due is None else float(due - tx.now) / SECOND
