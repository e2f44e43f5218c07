"""Counts and histograms over many attempts, for monitoring."""

from collections.abc import Iterable
from typing import NamedTuple

from dagu_common.clock import DAY, SECOND
from dagu_coordinator.store import (
    breakers,
    calendars,
    channels,
    entry_pauses,
    events,
    firings,
    lease,
    outlooks,
    schedules,
    state,
)
from dagu_coordinator.store.blobs import copies
from dagu_coordinator.store.channels import ChannelRow
from dagu_coordinator.store.transaction import Tx

DURATION_BOUNDS = (1, 5, 15, 30, 60, 120, 300, 600, 1800, 3600)  # Seconds, as in Dagu.
WAIT_BOUNDS = (1, 5, 10, 30, 60, 120, 300, 600)
# Attempt ids rise with time, so that of the last run before an instant bounds all that were queued since.
_FINISHED_SINCE = """FROM attempts WHERE finished_at >= ? AND cause NOT IN ('handlers', 'marked')
    AND state <> 'waiting' AND id >= coalesce((
    SELECT id FROM attempts WHERE number = 1 AND run = (
        SELECT id FROM runs WHERE created_at < ? ORDER BY created_at DESC LIMIT 1)), 0)"""


class Histogram(NamedTuple):
    total: int  # Milliseconds.
    within: tuple[int, ...]  # How many are within each bound, and lastly how many there are.


class Today(NamedTuple):
    """Of the attempts that finished since midnight. A finished attempt never changes, so these only rise."""

    outcomes: list[tuple[str, str, int]]  # DAG, state and count.
    durations: dict[str, Histogram]
    waits: dict[str, Histogram]


class Present(NamedTuple):
    now: int
    running: dict[str, int]  # By DAG.
    queued: dict[str, int]
    tasks: dict[str, tuple[int, int]]  # By worker: how many it runs, and when the oldest started.
    schedule_lag: int
    skipped: dict[str, int]  # By reason.
    open_breakers: list[str]
    broken_calendars: list[str]
    suspended_entries: dict[str, int]  # By DAG.
    blobs: dict[str, tuple[int, int]]  # By place: their number and size.
    state: tuple[int, int]  # The same for values that outlive runs.
    events: int  # How many there have ever been.
    channels: list[ChannelRow]
    overdue: set[str]
    pending_firings: dict[str, int]
    failing_watches: int
    questions: tuple[int, int]  # How many are open, and when the oldest was asked.


def present(tx: Tx) -> Present:
    by_dag = "SELECT dag, count(*) FROM attempts WHERE state = '{}' GROUP BY dag"
    by_worker = "SELECT worker_id, count(*), min(started_at) FROM attempts WHERE state = 'running' GROUP BY 1"
    # A wake-up at 0 is a prompt to look again, not a time at which something was due.
    due = tx.value(f"SELECT wake_at FROM dags WHERE wake_at > 0 AND {schedules.FIRING} ORDER BY 1 LIMIT 1")
    [(asked, oldest_asked)] = tx.rows("SELECT count(*), min(asked_at) FROM questions WHERE answer IS NULL")
    return Present(
        now=tx.now,
        running=dict(tx.rows(by_dag.format("running"))),
        queued=dict(tx.rows(by_dag.format("queued"))),
        tasks={worker: (count, oldest) for worker, count, oldest in tx.rows(by_worker)},
        schedule_lag=max(0, tx.now - (due or tx.now)),
        skipped=schedules.skip_totals(tx),
        open_breakers=sorted(breakers.tripped(tx)),
        broken_calendars=list(calendars.errors(tx)),
        suspended_entries=entry_pauses.counts(tx),
        blobs=copies.totals(tx),
        state=state.totals(tx),
        events=events.last_id(tx),
        channels=channels.named(tx, lease.policy(tx).channels),
        overdue=outlooks.overdue(tx),
        pending_firings=firings.waiting(tx),
        failing_watches=tx.value("SELECT count(*) FROM watches WHERE fault <> ''"),
        questions=(asked, oldest_asked or tx.now),
    )


def today(tx: Tx, midnight: int) -> Today:
    """Passes over an attempt that was queued before yesterday, to spare a walk through all history."""
    since = (midnight, midnight - DAY)
    return Today(
        tx.rows(f"SELECT dag, state, count(*) {_FINISHED_SINCE} GROUP BY dag, state", *since),
        _histograms(tx, "finished_at - started_at", DURATION_BOUNDS, since),
        _histograms(tx, "started_at - queued_at", WAIT_BOUNDS, since),
    )


def _histograms(tx: Tx, span: str, bounds: Iterable[int], since: tuple[int, int]) -> dict[str, Histogram]:
    buckets = "".join(f"count(*) FILTER (WHERE {span} <= {bound * SECOND}), " for bound in bounds)
    sql = f"""SELECT dag, sum({span}), {buckets}count(*) {_FINISHED_SINCE}
              AND started_at IS NOT NULL GROUP BY dag"""
    return {row[0]: Histogram(int(row[1]), row[2:]) for row in tx.rows(sql, *since)}
