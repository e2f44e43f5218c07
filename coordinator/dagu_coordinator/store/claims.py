"""Pools, locks and rate limits, as rows that an attempt owns.

Whatever frees a unit hands it on in the same transaction. Only the passing of time, which frees a rate
limit, has to be waited for.
"""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.protocol.resources import RATE, describe_resource
from dagu_coordinator.store import allotment, records
from dagu_coordinator.store.allotment import Claim, Limit
from dagu_coordinator.store.records import Attempt, Priority
from dagu_coordinator.store.transaction import Topic, Tx, batched, marks

_RESIZE = "ON CONFLICT (resource) DO UPDATE SET size = excluded.size, period = excluded.period"
_RELEASE = "ON CONFLICT (attempt, call) DO UPDATE SET released = 1"
_parse = lru_cache(maxsize=1024)(json.loads)  # Those in a long line nearly all need the same.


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


def take(tx: Tx, attempt: Attempt, call: int, step: str, needs: Mapping[str, int]) -> None:
    """Join the line, unless this call already has. As after `release`, the caller must then `hand_on`."""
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


def release(tx: Tx, attempt: Attempt, call: int) -> None:
    """A step may give up waiting for its child to stop. Its lock then stays, and it must ask again."""
    locks = locking(tx) if attempt.has_children else []
    if not _with_runs_below(tx, [each for each in locks if (each.attempt, each.call) == (attempt.id, call)]):
        tx.insert("claims", _row(tx, attempt.id, call, "", {}, ()) | {"released": 1}, _RELEASE)


def release_ended(tx: Tx) -> None:
    """Free what attempts that no longer run had.

    A lock stays until the children under it have stopped too.
    """
    running = "SELECT 1 FROM attempts WHERE id = claims.attempt AND state = 'running'"
    tx.defer(f"DELETE FROM claims WHERE released = 1 AND NOT EXISTS ({running})")
    orphans = set(tx.column(f"SELECT id FROM claims WHERE released = 0 AND NOT EXISTS ({running})"))
    if not orphans:
        return
    kept = _with_runs_below(tx, [each for each in locking(tx) if each.id in orphans])
    for some in batched(sorted(orphans - kept)):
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
    """A step in the body of a `foreach` is named as `outer[3].inner`."""
    return step == outer or (step.startswith(f"{outer}[") and "]." in step[len(outer) :])


def _with_runs_below(tx: Tx, locks: Sequence[Claim]) -> set[int]:
    """Those under whose step a run is under way, however many runs between the two have ended."""
    owners = records.by_ids(tx, [each.attempt for each in locks])
    roots = {each.root or each.run for each in owners.values() if each.has_children}
    children = (
        child
        for state in (("queued", "running") if roots else ())
        for child in records.select(tx, f"a.state = '{state}' AND a.priority = {Priority.CHILD.value}")
        if child.root in roots
    )
    callers = {(above.run, step) for child in children for above, step in records.ancestors(tx, child)}
    return {
        each.id
        for each in locks
        if (owner := owners.get(each.attempt))
        and any(run == owner.run and _is_within(step, each.step) for run, step in callers)
    }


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
    return [Claim._make((*row[:4], _parse(row[4]), _parse(row[5]), *row[6:])) for row in rows]


def _limits(tx: Tx) -> dict[str, Limit]:
    return {name: Limit(*rest) for name, *rest in tx.rows("SELECT resource, size, period FROM limits")}
