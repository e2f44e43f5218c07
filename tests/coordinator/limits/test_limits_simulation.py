"""The rules of limits under seeded moves and faults, and proof that the checks can fail."""

import pytest

from dagu_coordinator.store import allotment, claims, turns
from tests.support.limits_simulation import LimitsSimulation

EVENTS = {
    *(
        "take",
        "release",
        "repeat",
        "end",
        "call",
        "ask",
        "answer",
        "stop",
        "retry",
        "resize",
        "pause",
        "lose",
    ),
    *("failed write", "refused", "reserved", "nested wait", "lock left to a child", "parked"),
}


def test_no_limit_is_passed_and_nothing_waits_in_vain(world):
    assert EVENTS - (+LimitsSimulation(world, 1).run(1000)).keys() == set()


@pytest.mark.long
@pytest.mark.parametrize(("store", "seed"), [("sqlite", 2), ("sqlite", 3), ("postgres", 4)])
def test_the_rules_hold_with_other_seeds_too(make_world, store, seed):
    assert LimitsSimulation(make_world(store), seed).run(700)["take"] > 30


SABOTAGE = {
    "over its size": (allotment.Claim, "kept", {}),
    "waits on a free unit": (allotment, "fault", lambda needs, limits: "pool:gpu" in needs),
    "units outlive their attempt": (claims, "release_ended", lambda tx: None),
    "a key has two runs": (turns, "holder", lambda tx, dag, key: None),
}


@pytest.mark.long
@pytest.mark.parametrize("complaint", SABOTAGE)
def test_a_broken_rule_is_noticed(world, monkeypatch, complaint):
    monkeypatch.setattr(*SABOTAGE[complaint])
    with pytest.raises(AssertionError, match=complaint):
        LimitsSimulation(world, 1).run(1000)
