"""What an operator has put on hold: everything, or some workers."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from dagu_common.clock import rfc3339
from dagu_coordinator.store.transaction import Topic, Tx


class Hold(NamedTuple):
    by: str
    at: int
    reason: str = ""
    until: int | None = None

    def __str__(self) -> str:
        until = f" until {rfc3339(self.until)}" if self.until else ""
        return f"by {self.by} at {rfc3339(self.at)}{until}{self.reason and f': {self.reason}'}"


class Maintenance(NamedTuple):
    pause: Hold | None = None
    unpaused_at: int = 0
    cordons: Mapping[str, Hold] = {}  # By a worker's id.


def save(tx: Tx, state: Maintenance) -> None:
    tx.defer("UPDATE lease SET maintenance = ?", json.dumps(state._asdict()))
    tx.notify(Topic.QUEUE | Topic.SCHEDULE | Topic.FIRING | Topic.RETRY | Topic.PROGRESS)


@lru_cache(maxsize=4)
def parse(stored: str) -> Maintenance:
    fields = json.loads(stored or "{}")
    cordons = {name: Hold(*each) for name, each in fields.get("cordons", {}).items()}
    return Maintenance(fields.get("pause") and Hold(*fields["pause"]), fields.get("unpaused_at", 0), cordons)
