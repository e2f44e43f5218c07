"""Failing the runs of local processes that have died.

A process holds a lock file and writes heartbeats. Where the file can be seen it decides: a free
lock means dead now, and a held one means alive however stalled. Elsewhere the heartbeat decides.
After an outage of a database server every heartbeat is stale, so there a process is first given
time to send another.
"""

import os
from collections import Counter
from contextlib import suppress
from functools import partial

from dagu_common import logfmt
from dagu_common.config import Config
from dagu_common.locks import Owner, owner_of
from dagu_coordinator.store import lease, lifecycle, workers
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import Tx

_GRACE_BEATS = 4


class Zombies:
    """`patience` is how many checks in a row must find a heartbeat stale."""

    def __init__(self, config: Config, store: Store, patience: int = 1) -> None:
        self._config, self._store, self._patience = config, store, patience
        self._stale: Counter[str] = Counter()
        self._grace = _GRACE_BEATS * min(config.proc_heartbeat, config.proc_sync)

    def repair(self) -> int:
        """Returns how soon another check is due.

        Once a heartbeat is stale the checks come faster, so that all of them are over within
        `patience` intervals of the last heartbeat.
        """
        config, wait = self._config, self._config.zombie_interval
        haste = max((self._patience * wait - config.proc_stale) // self._patience, config.proc_heartbeat)
        now, heard = self._store.read(lambda tx: (tx.now, workers.local_heartbeats(tx)))
        earlier, self._stale = self._stale, Counter()
        for instance, seen_at in heard.items():
            owner = owner_of(self._config.lock_file(instance))
            if owner is Owner.UNKNOWN:
                until_stale = seen_at + config.proc_stale - now
                wait = min(wait, until_stale + 1 if until_stale >= 0 else haste)
            if owner is Owner.UNKNOWN and now - seen_at > self._config.proc_stale:
                self._stale[instance] = earlier[instance] + 1
                if self._is_in_grace(instance):
                    continue
            if owner is Owner.DEAD or self._stale[instance] >= self._patience:
                dead = owner is Owner.DEAD
                how = "died" if dead else "stopped sending heartbeats"
                bury = partial(_bury, instance=instance, seen_at=None if dead else seen_at, how=how)
                for attempt in self._store.write(bury):
                    logfmt.warning("Failed a zombie run", dag=attempt.dag, run_id=attempt.run_id, reason=how)
                with suppress(OSError):
                    os.unlink(self._config.lock_file(instance))
        return wait

    def _is_in_grace(self, instance: str) -> bool:
        if not self._config.store_url:
            return False
        return self._store.write(partial(workers.doubt, instance=instance)) < self._grace


def _bury(tx: Tx, instance: str, seen_at: int | None, how: str) -> list[Attempt]:
    """A heartbeat later than `seen_at` saves it, unless it is known to be dead."""
    if seen_at is not None and not workers.remove_if_silent(tx, instance, seen_at):
        return []
    # Its lock file is about to go, and with it the proof that a standby needs for a quick takeover.
    lease.withdraw(tx, instance)
    return lifecycle.abandon_worker(tx, instance, f"the local process that was running it {how}")
