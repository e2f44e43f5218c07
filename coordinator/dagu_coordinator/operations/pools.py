"""Pools, locks and rate limits as they stand: who holds each, and who waits."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from dagu_common.clock import format_duration, rfc3339
from dagu_common.protocol.resources import RATE, describe_resource
from dagu_coordinator.fleet.claim_calls import limits_of
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import claims, lease, records
from dagu_coordinator.store.allotment import Claim, Limit
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx

_NAMED = 3  # Holders, in one reason.


class Use(NamedTuple):
    run: Attempt
    step: str
    units: int
    since: int


class Resource(NamedTuple):
    kind: str  # pool, lock or rate
    name: str
    limit: Limit
    used: int  # For a rate limit, the starts within its period.
    opens_at: int | None  # When the oldest of those stops counting.
    holders: list[Use]
    waiters: list[Use]  # In order.


def overview(installation: Installation) -> list[Resource]:
    """Every pool and rate limit, and the locks that are in use."""

    def read(tx: Tx) -> list[Resource]:
        if lease.active(tx):
            return list(resources(tx).values())
        own = limits_of(installation.config)
        return [
            each for key, each in resources(tx, own).items() if key in own or each.holders or each.waiters
        ]

    return installation.store.read(read)


def resources(tx: Tx, also: Mapping[str, Limit] = {}) -> dict[str, Resource]:
    ledger = claims.read(tx, every_rate=True)
    runs, limits = records.by_ids(tx, [each.attempt for each in ledger.claims]), {**ledger.limits, **also}
    found = {
        key: Resource(
            *key.partition(":")[::2], limits.get(key, Limit(1)), 0, ledger.opens_at.get(key), [], []
        )
        for key in sorted({*limits, *(key for each in ledger.claims for key in each.needs)})
    }
    for claim in (each for each in ledger.claims if each.attempt in runs):
        is_waiting = claim.granted_at is None
        for key, units in (claim.needs if is_waiting else claim.kept).items():
            use = Use(runs[claim.attempt], claim.step, units, claim.granted_at or claim.asked_at)
            (found[key].waiters if is_waiting else found[key].holders).append(use)
    return {
        key: each._replace(used=ledger.spent.get(key, sum(use.units for use in each.holders)))
        for key, each in found.items()
    }


def reasons(tx: Tx) -> dict[int, list[str]]:
    """By attempt: for each step that waits for a unit, what for and who has it."""
    waiting = [each for each in claims.read(tx).claims if each.granted_at is None]
    known, found = resources(tx) if waiting else {}, defaultdict(list)
    ahead = Counter[str]()
    for claim in (each for each in waiting if each.needs.keys() <= known.keys()):
        found[claim.attempt].append(_reason(claim, known, ahead))
        ahead.update(claim.needs.keys())
    return found


def record_of(resource: Resource) -> dict[str, Any]:
    """As the CLI and the API give it."""

    def uses(listed: list[Use]) -> list[dict[str, Any]]:
        return [
            {"name": run.dag, "dagRunId": run.run_id, "step": step, "units": units, "since": rfc3339(since)}
            for run, step, units, since in listed
        ]

    size, period = resource.limit
    own = {"kind": resource.kind, "name": resource.name, "size": size, "used": resource.used}
    rate = {"period": format_duration(period)} if period else {}
    return own | rate | {"holders": uses(resource.holders), "waiters": uses(resource.waiters)}


def _reason(claim: Claim, known: dict[str, Resource], ahead: Mapping[str, int]) -> str:
    short = [key for key, units in claim.needs.items() if known[key].used + units > known[key].limit.size]
    obstacles = (_obstacle(key, known[key], ahead[key]) for key in short or claim.needs)
    return f'step "{claim.step}" waits for {" and ".join(obstacles)}'


def _obstacle(key: str, resource: Resource, ahead: int) -> str:
    size, period = resource.limit
    if key.startswith(RATE):
        opens = f", next at {rfc3339(resource.opens_at)}" if resource.opens_at else ""
        facts = [f"{resource.used} of {size} starts in {format_duration(period)}{opens}"]
    else:
        named = [f"{each.run.dag} {each.run.run_id} step {each.step}" for each in resource.holders[:_NAMED]]
        more = f" and {len(resource.holders) - _NAMED} more" if len(resource.holders) > _NAMED else ""
        count = f"{resource.used} of {size} " if resource.kind == "pool" else ""
        facts = [f"{count}held by {', '.join(named)}{more}"] if named else []
    if ahead:
        facts.append(f"{ahead} ahead in line")
    return describe_resource(key) + (f" ({'; '.join(facts)})" if facts else "")
