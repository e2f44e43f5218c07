"""Pools, locks and rate limits, as rows that an attempt owns.

Whatever frees a unit hands it on in the same transaction. Only the passing of time, which frees a rate
limit, has to be waited for.
"""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.protocol.resources import RATE, describe_resource
from dagu_coordinator.store import allotment, records
from dagu_coordinator.store.allotment import Claim, Limit
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Topic, Tx, batched, marks

_RESIZE = "ON CONFLICT (resource) DO UPDATE SET size = excluded.size, period = excluded.period"
_RELEASE = "ON CONFLICT (attempt, call) DO UPDATE SET released = 1"


class Ledger(NamedTuple):
    claims: list[Claim]  # Oldest first.
    limits: dict[str, Limit]
    spent: dict[str, int]  # This and the next are by rate limit.
    opens_at: dict[str, int]  # When its oldest start stops counting.

    @property
    def due(self) -> list[Claim]:
        return allotment.grants(self.claims, self.limits, self.spent)

    def find(self, attempt: int, call: int) -> Claim | None:
        return next((each for each in self.claims if (each.attempt, each.call) == (attempt, call)), None)


def read(tx: Tx, *, every_rate: bool = False) -> Ledger:
    """Starts are counted only for the rate limits that a claim waits for, unless `every_rate`."""
    claims, limits = tx.together([_live, _limits])
    wanted = (
        limits if every_rate else {name for each in claims if each.granted_at is None for name in each.needs}
    )
    ledger = Ledger(claims, limits, {}, {})
    for name in (each for each in wanted if each.startswith(RATE) and each in limits):
        sql, period = (
            "SELECT count(*), min(used_at) FROM rate_uses WHERE resource = ? AND used_at > ?",
            limits[name].period,
        )
        [(ledger.spent[name], oldest)] = tx.rows(sql, name, tx.now - period)
        if oldest is not None:
            ledger.opens_at[name] = oldest + period
    return ledger


def publish(tx: Tx, limits: Mapping[str, Limit]) -> None:
    """In place of all that there were."""
    tx.defer("DELETE FROM limits")
    resize(tx, limits)
    tx.defer("DELETE FROM rate_uses WHERE resource NOT IN (SELECT resource FROM limits)")
    hand_on(tx)
    tx.notify(Topic.GRANT)  # Some may now wait in vain.


def resize(tx: Tx, limits: Mapping[str, Limit]) -> None:
    tx.insert_all("limits", [{"resource": name, **each._asdict()} for name, each in limits.items()], _RESIZE)


def take(tx: Tx, attempt: Attempt, call: int, step: str, needs: Mapping[str, int]) -> Ledger:
    """Join the line, unless this call already has."""
    inside = []
    if attempt.root or "[" in step:
        ledger = read(tx)
        # The step's own last try may not have been released yet.
        inside = [
            each
            for each in around(tx, ledger.claims, attempt, step)
            if (each.attempt, each.step) != (attempt.id, step)
        ]
        _check_nesting(
            Claim(0, attempt.id, call, step, needs, [each.id for each in inside], 0, None), inside, ledger
        )
    tx.insert("claims", _row(tx, attempt.id, call, step, needs, inside), "ON CONFLICT DO NOTHING")
    return hand_on(tx)


def release(tx: Tx, attempt: int, call: int) -> Ledger:
    tx.insert("claims", _row(tx, attempt, call, "", {}, ()) | {"released": 1}, _RELEASE)
    return hand_on(tx)


def release_ended(tx: Tx) -> None:
    """Free what attempts that no longer run had.

    A lock stays until the children under it have stopped too.
    """
    ended = "attempt IN (SELECT id FROM attempts WHERE id = claims.attempt AND state = 'running')"
    orphans = tx.column(f"SELECT id FROM claims WHERE NOT {ended}")
    if not orphans:
        return
    locking = {each.id: each for each in _live(tx) if each.has_lock}
    gone = [id for id in orphans if id not in locking or not _has_running_child(tx, locking[id])]
    for some in batched(gone):
        tx.defer(f"DELETE FROM claims WHERE id IN ({marks(some)})", *some)
    hand_on(tx)


def hand_on(tx: Tx) -> Ledger:
    """Grant what can be. Returns how things stand after that."""
    ledger = read(tx)
    due = {each.id: each for each in ledger.due}
    for some in batched(list(due)):
        tx.defer(f"UPDATE claims SET granted_at = ? WHERE id IN ({marks(some)})", tx.now, *some)
    starts = [name for each in due.values() for name in each.needs if name.startswith(RATE)]
    for name in set(starts):
        tx.defer(
            "DELETE FROM rate_uses WHERE resource = ? AND used_at <= ?",
            name,
            tx.now - ledger.limits[name].period,
        )
    tx.insert_all("rate_uses", [{"resource": name, "used_at": tx.now} for name in starts])
    if due:
        tx.notify(Topic.GRANT)
    return ledger._replace(
        claims=[each._replace(granted_at=tx.now) if each.id in due else each for each in ledger.claims]
    )


def around(tx: Tx, claims: Sequence[Claim], attempt: Attempt, step: str) -> list[Claim]:
    """What is held by this step, by a `foreach` around it, and by the steps that called its run."""
    steps = {attempt.id: step} | {above.id: calling for above, calling in records.ancestors(tx, attempt)}
    held = (each for each in claims if each.granted_at is not None and each.kept and each.attempt in steps)
    return [each for each in held if _is_within(steps[each.attempt], each.step)]


def locking(tx: Tx) -> list[Claim]:
    return [each for each in _live(tx) if each.has_lock]


def _check_nesting(claim: Claim, inside: list[Claim], ledger: Ledger) -> None:
    for outer in inside:
        for name in outer.kept.keys() & claim.needs.keys():
            raise InvalidError(
                f'step "{outer.step}" holds {describe_resource(name)} while it waits for this step, '
                "which needs it too; name it on only one of them"
            )
    is_new = not ledger.find(claim.attempt, claim.call) and not allotment.fault(claim.needs, ledger.limits)
    if inside and is_new and allotment.deadlocks(claim, ledger.claims, ledger.limits):
        raise InvalidError(
            f"it would wait for ever for {' and '.join(map(describe_resource, claim.kept))}: "
            f'the holders wait for what step "{inside[0].step}" holds; take all of it in one step'
        )


def _is_within(step: str, outer: str) -> bool:
    return step == outer or step.startswith(f"{outer}[")


def _has_running_child(tx: Tx, claim: Claim) -> bool:
    attempt = records.by_id(tx, claim.attempt)
    children = records.awaited_children(tx, attempt.run) if attempt else []
    below = [each for each in children if _is_within(each.parent_step, claim.step)]
    for child in below:
        below += records.awaited_children(tx, child.run) if child.has_children else []
    return any(each.stops for each in below)


def _row(
    tx: Tx, attempt: int, call: int, step: str, needs: Mapping[str, int], inside: Sequence[Claim]
) -> dict[str, object]:
    lists = {
        "needs": json.dumps(dict(needs), sort_keys=True),
        "inside": json.dumps([each.id for each in inside]),
    }
    return {"attempt": attempt, "call": call, "step": step, **lists, "asked_at": tx.now, "released": 0}


def _live(tx: Tx) -> list[Claim]:
    rows = tx.rows(f"SELECT {', '.join(Claim._fields)} FROM claims WHERE released = 0 ORDER BY id")
    return [Claim._make((*row[:4], json.loads(row[4]), json.loads(row[5]), *row[6:])) for row in rows]


def _limits(tx: Tx) -> dict[str, Limit]:
    return {name: Limit(*rest) for name, *rest in tx.rows("SELECT resource, size, period FROM limits")}
