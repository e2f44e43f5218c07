"""Which waiting claims are granted. It is pure.

A claim gets all that it needs or nothing. One that waits keeps its units from later claims, so that a large
one is not starved, and they may have the rest. One that stands behind another keeps only what it stands in
line for. A claim from inside a step that holds something passes every line: those in it may be waiting for
that very step.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from dagu_common.protocol.resources import LOCK, RATE, describe_resource
from dagu_common.text import did_you_mean


class Limit(NamedTuple):
    size: int
    period: int = 0  # A pool has none.


class Claim(NamedTuple):
    id: int
    attempt: int
    call: int
    step: str
    needs: Mapping[str, int]
    inside: Sequence[int]  # The claims of the steps that cannot end before this one has.
    asked_at: int
    granted_at: int | None

    @property
    def kept(self) -> dict[str, int]:
        """What it has until it is released. A start is spent at once."""
        return {name: units for name, units in self.needs.items() if not name.startswith(RATE)}

    @property
    def has_lock(self) -> bool:
        return self.granted_at is not None and any(name.startswith(LOCK) for name in self.needs)


def fault(
    needs: Mapping[str, int], limits: Mapping[str, Limit], source: str = "the scheduler's config.yaml"
) -> str:
    """Why these can never be granted, if so."""
    for name, units in needs.items():
        if not (limit := Limit(1) if name.startswith(LOCK) else limits.get(name)):
            kind, _, own = name.partition(":")
            hint = did_you_mean(own, [each.partition(":")[2] for each in limits if each.startswith(kind)])
            return f"there is no {describe_resource(name)} in {source}{hint}"
        if units > limit.size:
            return f"it needs {units} units of {describe_resource(name)}, which has only {limit.size}"
    return ""


def free_units(
    held: Iterable[Claim], limits: Mapping[str, Limit], spent: Mapping[str, int]
) -> dict[str, int]:
    free = defaultdict(lambda: 1, {name: each.size - spent.get(name, 0) for name, each in limits.items()})
    for claim in held:
        for name, units in claim.kept.items():
            free[name] -= units
    return free


def grants(claims: Sequence[Claim], limits: Mapping[str, Limit], spent: Mapping[str, int]) -> list[Claim]:
    """`claims` are oldest first, and `spent` is how many starts each rate limit has in its period."""
    held = [each for each in claims if each.granted_at is not None]
    free, spare = free_units(held, limits, spent), free_units(held, limits, spent)
    waiting = (each for each in claims if each.granted_at is None and not fault(each.needs, limits))
    granted, contested = [], set[str]()
    for claim in sorted(waiting, key=lambda each: not each.inside):
        left = free if claim.inside else spare
        short = {name for name, units in claim.needs.items() if left[name] < units}
        for name in short if short & contested else claim.needs:
            spare[name] -= claim.needs[name]
            free[name] -= 0 if short else claim.needs[name]
        contested |= short
        granted += [] if short else [claim]
    return granted


def deadlocks(claim: Claim, others: Sequence[Claim], limits: Mapping[str, Limit]) -> bool:
    """Whether it would wait for ever, even if every step that can end did."""
    waiting = [claim, *(each for each in others if each.inside and each.granted_at is None)]
    while waiting[:1] == [claim]:
        stuck = {id for each in waiting for id in each.inside}
        free = free_units((each for each in others if each.id in stuck), limits, {})
        left = [each for each in waiting if any(free[name] < units for name, units in each.kept.items())]
        if len(left) == len(waiting):
            return True
        waiting = left
    return False
