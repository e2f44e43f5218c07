"""Each time that a trigger fired, and what became of it."""

import json
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from dagu_common.protocol.states import Trigger
from dagu_common.text import shorten
from dagu_coordinator.store.slot_records import Outcome
from dagu_coordinator.store.transaction import Topic, Tx

_PRUNED_AT_ONCE = 2000


class Refusal(StrEnum):
    CIRCLE = "circle"
    GUARD_BLOCKED = "guard_blocked"
    INVALID_RUN = "invalid_run"
    SUPERSEDED = "superseded"
    SUSPENDED = "suspended"

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Refusal.CIRCLE: "its completion triggers are part of a circle",
    Refusal.GUARD_BLOCKED: "an earlier run was still queued or running",
    Refusal.INVALID_RUN: "no run could be created",
    Refusal.SUPERSEDED: "a later firing took its place while it waited",
    Refusal.SUSPENDED: "the DAG was suspended",
}


class Firing(NamedTuple):
    dag: str
    run_id: str  # Chosen when it fires, whether or not it gets a run.
    kind: str
    cause: str
    variables: str
    outcome: str = Outcome.PENDING.value
    reason: str = ""
    detail: str = ""
    fired_at: int = 0
    id: int = 0

    @staticmethod
    def new(dag: str, run_id: str, kind: Trigger, cause: str, variables: Mapping[str, str]) -> "Firing":
        return Firing(dag, run_id, kind.value, shorten(cause, 1000), json.dumps(variables))

    def dispatched(self) -> "Firing":
        return self._replace(outcome=Outcome.DISPATCHED.value, variables="")

    def skipped(self, reason: Refusal, detail: str = "") -> "Firing":
        outcome = Outcome.SKIPPED.value
        return self._replace(outcome=outcome, reason=reason.value, detail=shorten(detail, 500), variables="")

    @property
    def explanation(self) -> str:
        return self.reason and ": ".join(filter(None, (Refusal(self.reason).meaning, self.detail)))


_LIGHT = ", ".join("''" if name == "variables" else name for name in Firing._fields)


def add(tx: Tx, firings: Sequence[Firing]) -> None:
    rows = [{**each._asdict(), "fired_at": tx.now} for each in firings]
    tx.insert_all("firings", [{key: value for key, value in row.items() if key != "id"} for row in rows])
    if any(each.outcome == Outcome.PENDING for each in firings):
        tx.notify(Topic.FIRING)


def settle(tx: Tx, firing: Firing) -> None:
    sql = "UPDATE firings SET outcome = ?, reason = ?, detail = ?, variables = '' WHERE id = ?"
    tx.defer(sql, firing.outcome, firing.reason, firing.detail, firing.id)


def pending(tx: Tx, dag: str, limit: int) -> list[Firing]:
    """Oldest first, and without their variables, which may be large."""
    sql = f"SELECT {_LIGHT} FROM firings WHERE dag = ? AND outcome = 'pending' ORDER BY id LIMIT ?"
    return list(map(Firing._make, tx.rows(sql, dag, limit)))


def variables_of(tx: Tx, firing: Firing) -> dict[str, str]:
    variables: dict[str, str] = json.loads(tx.value("SELECT variables FROM firings WHERE id = ?", firing.id))
    return variables


def is_pending(tx: Tx, dag: str, run_id: str) -> bool:
    return bool(
        tx.value("SELECT 1 FROM firings WHERE dag = ? AND run_id = ? AND outcome = 'pending'", dag, run_id)
    )


def waiting(tx: Tx) -> dict[str, int]:
    """How many are pending, by DAG."""
    return dict(tx.rows("SELECT dag, count(*) FROM firings WHERE outcome = 'pending' GROUP BY dag"))


def recent(tx: Tx, dag: str, limit: int) -> list[Firing]:
    return list(
        map(
            Firing._make,
            tx.rows(f"SELECT {_LIGHT} FROM firings WHERE dag = ? ORDER BY id DESC LIMIT ?", dag, limit),
        )
    )


def prune(tx: Tx, until: int) -> bool:
    """Returns whether more is due."""
    old = f"SELECT id FROM firings WHERE fired_at < ? AND outcome <> 'pending' LIMIT {_PRUNED_AT_ONCE}"
    return tx.run(f"DELETE FROM firings WHERE id IN ({old})", until) == _PRUNED_AT_ONCE
