import pytest

from dagu_coordinator.store.allotment import Claim, Limit, deadlocks, fault, grants

A, B, LOCK, OTHER, RATE = "pool:a", "pool:b", "lock:x", "lock:y", "rate:r"
LIMITS = {A: Limit(3), B: Limit(1), RATE: Limit(2, 1000)}


def claim(id, needs, inside=(), granted_at=None):
    return Claim(id, id, 1, "step", needs, inside, 0, granted_at)


def granted(held, waiting, spent=0):
    """The positions, among `waiting`, of those that are granted."""
    claims = [claim(-number, needs, granted_at=1) for number, needs in enumerate(held, 1)]
    claims += [claim(number, needs) for number, needs in enumerate(waiting)]
    return [each.id for each in grants(claims, LIMITS, {RATE: spent})]


CASES = {
    "the oldest go first": ([], [{A: 1}] * 4, [0, 1, 2]),
    "a lock has one holder": ([], [{LOCK: 1}, {LOCK: 1}, {OTHER: 1}], [0, 2]),
    "a claim gets all or nothing": ([{B: 1}], [{A: 1, B: 1}], []),
    "small claims do not pass a large one": ([{A: 1}], [{A: 3}, {A: 1}], []),
    "what a waiter does not need is for others": ([{B: 1}], [{A: 1, B: 1}, {A: 2}, {A: 1}], [1]),
    "only the first in a line reserves elsewhere": ([{B: 1}], [*[{A: 1, B: 1}] * 3, {A: 2}], [3]),
    "one that can never be granted is in no line": ([], [{A: 4}, {A: 1, "pool:no": 1}, {A: 3}], [2]),
    "a pool that is over its size grants nothing": ([{A: 5}], [{A: 1}], []),
    "a step that has started holds nothing of a rate limit": ([{RATE: 1}] * 5, [{RATE: 1}] * 3, [0, 1]),
}


@pytest.mark.parametrize(("held", "waiting", "expected"), CASES.values(), ids=CASES)
def test_who_is_granted(held, waiting, expected):
    assert granted(held, waiting) == expected


def test_a_rate_limit_grants_what_its_period_has_left():
    assert granted([], [{RATE: 1}] * 2, spent=1) == [0]


def test_a_claim_from_inside_a_holder_passes_one_that_waits_for_that_holder():
    claims = [claim(1, {LOCK: 1}, granted_at=1), claim(2, {LOCK: 1, B: 1}), claim(3, {B: 1}, inside=[1])]
    assert [each.id for each in grants(claims, LIMITS, {})] == [3]


def test_what_can_never_be_granted_says_why():
    assert fault({A: 3, LOCK: 1, RATE: 1}, LIMITS) == ""
    assert fault({A: 4}, LIMITS) == 'it needs 4 units of pool "a", which has only 3'
    assert 'did you mean "warehouse"' in fault({"pool:warehose": 1}, {"pool:warehouse": Limit(1)})


def test_only_a_circle_of_nested_claims_is_a_deadlock():
    holders = [claim(1, {LOCK: 1}, granted_at=1), claim(2, {OTHER: 1}, granted_at=1)]
    last = claim(0, {LOCK: 1}, inside=[2])
    assert not deadlocks(last, holders, LIMITS)
    assert deadlocks(last, [*holders, claim(3, {OTHER: 1}, inside=[1])], LIMITS)


def test_a_holder_that_can_end_breaks_a_circle():
    others = [claim(1, {A: 2}, granted_at=1), claim(2, {LOCK: 1}, granted_at=1), claim(3, {LOCK: 1}, [1])]
    others.append(claim(4, {A: 1}, granted_at=1))
    assert not deadlocks(claim(0, {A: 1}, inside=[2]), others, LIMITS)
    assert deadlocks(claim(0, {A: 2}, inside=[2]), others, LIMITS)
