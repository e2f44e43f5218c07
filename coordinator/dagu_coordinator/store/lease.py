"""Which scheduler is active, which stand by, and the settings that the active one publishes."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from dagu_common.clock import DAY
from dagu_common.errors import DaguError
from dagu_coordinator.store import maintenance
from dagu_coordinator.store.maintenance import Maintenance
from dagu_coordinator.store.transaction import Topic, Tx


class FencedError(DaguError):
    """Another scheduler has taken over."""


class Policy(NamedTuple):
    """Settings that must be the same whichever process applies them."""

    distributed: bool = False
    queues_enabled: bool = True
    queues: dict[str, int] = {}
    retry_window: int = DAY
    zone: str = ""  # Its name.
    channels: Sequence[str] = ()


class Lease(NamedTuple):
    holder: str | None
    term: int
    acquired_at: int
    renewed_at: int
    last_tick: int
    policy: Policy
    maintenance: Maintenance


class Scheduler(NamedTuple):
    instance: str
    host: str
    pid: int
    address: str
    started_at: int


def read(tx: Tx) -> Lease:
    sql = "SELECT holder, term, acquired_at, renewed_at, last_tick, policy, maintenance FROM lease"
    [(*fields, published, held)] = tx.rows(sql)
    return Lease._make((*fields, _parse(published), maintenance.parse(held)))


def policy(tx: Tx) -> Policy:
    if Policy not in tx.memo:
        tx.memo[Policy] = read(tx).policy
    known: Policy = tx.memo[Policy]
    return known


def acquire(
    tx: Tx, instance: str, published: Policy, stale_after: int, dead: str | None = None
) -> int | None:
    """The new term, if the lease was free, stale, or held by the process known to be `dead`."""
    lease = read(tx)
    # A renewal far in the future means that the clock was set back, and proves nothing.
    if lease.holder not in (None, instance, dead) and abs(tx.now - lease.renewed_at) < stale_after:
        return None
    sql = """UPDATE lease SET holder = ?, term = term + 1, last_tick = renewed_at,
             acquired_at = ?, renewed_at = ?, policy = ?"""
    tx.run(sql, instance, tx.now, tx.now, json.dumps(published._asdict()))
    tx.memo[Policy] = published
    tx.notify(Topic.QUEUE | Topic.LEASE)
    return lease.term + 1


def renew(tx: Tx, term: int) -> bool:
    return bool(tx.run("UPDATE lease SET renewed_at = ? WHERE term = ? AND holder IS NOT NULL", tx.now, term))


def check(tx: Tx, term: int) -> Lease:
    """Every write of a scheduler starts here."""
    lease = read(tx)
    if lease.term != term or lease.holder is None:
        raise FencedError("this scheduler is no longer the active one")
    return lease


def announce(tx: Tx, scheduler: Scheduler, lifetime: int) -> None:
    tx.defer("DELETE FROM schedulers WHERE instance = ? OR expires_at < ?", scheduler.instance, tx.now)
    tx.insert("schedulers", {**scheduler._asdict(), "expires_at": tx.now + lifetime, "keeps_lines": 1})


def withdraw(tx: Tx, instance: str) -> None:
    """Take a scheduler off the list, and free the lease if it has it."""
    tx.run("DELETE FROM schedulers WHERE instance = ?", instance)
    if tx.run("UPDATE lease SET holder = NULL WHERE holder = ?", instance):
        tx.notify(Topic.LEASE)


def schedulers(tx: Tx) -> list[Scheduler]:
    sql = f"SELECT {', '.join(Scheduler._fields)} FROM schedulers WHERE expires_at >= ? ORDER BY started_at"
    return [Scheduler._make(row) for row in tx.rows(sql, tx.now)]


def has_older_scheduler(tx: Tx) -> bool:
    return bool(tx.value("SELECT 1 FROM schedulers WHERE keeps_lines = 0"))


def serves_workers(tx: Tx) -> bool:
    """Whether there is a coordinator that remote workers can connect to."""
    return any(each.address for each in schedulers(tx))


def active(tx: Tx) -> Scheduler | None:
    holder = read(tx).holder
    return next((each for each in schedulers(tx) if each.instance == holder), None)


@lru_cache(maxsize=4)
def _parse(published: str) -> Policy:
    settings = json.loads(published or "{}")
    return Policy(**{key: value for key, value in settings.items() if key in Policy._fields})
