"""Triggers and deliveries against a model, and proof that the comparison can fail."""

from contextlib import closing

import pytest

from dagu_coordinator.store import channels, firings, lease, triggers
from tests.support.trigger_simulation import START, TriggerSimulation

EVENTS = {
    *("kill", "takeover", "fenced", "failed write", "lost answer", "break", "remove", "pause"),
    *("webhook", "file", "completion", "already_exists", "refused delivery", "delivered again"),
    *("dispatched", "suspended", "guard_blocked", "superseded"),
}


def simulate(make_world, store, seed, rounds):
    with closing(TriggerSimulation(make_world(store, START), seed)) as simulation:
        return simulation.run(rounds)


@pytest.fixture(autouse=True)
def direct(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def test_each_firing_gets_one_run_or_a_reason_and_each_event_arrives_in_order(make_world):
    unseen, seeds = set(EVENTS), iter(range(1, 10))
    while unseen and (
        seed := next(seeds, None)
    ):  # Any new statement moves the faults, and some events are rare.
        unseen -= simulate(make_world, "sqlite", seed, 400).keys()
    assert unseen == set()


@pytest.mark.long
@pytest.mark.parametrize(("store", "seed"), [*(("sqlite", seed) for seed in range(10, 14)), ("postgres", 2)])
def test_longer_and_on_other_seeds_that_holds_too(make_world, store, seed):
    assert simulate(make_world, store, seed, 1000)["dispatched"] > 200


def _skipping(tx, row, position, *rest, advance=channels.advance):
    return advance(tx, row, position + 1, *rest)


SABOTAGE = {
    "forgets what it has counted": (triggers, "save_source", lambda *_: None, "model"),
    "stores no file's stamp": (triggers, "note_files", lambda tx, watch, stamps: set(stamps), "had fired"),
    "leaves a firing unanswered": (firings, "settle", lambda *_: None, "no answer|never end"),
    "passes over an event": (channels, "advance", _skipping, "lost or reordered"),
    "writes when it is deposed": (lease, "check", lambda tx, term: lease.read(tx), "deposed"),
}


@pytest.mark.long
@pytest.mark.parametrize("fault", SABOTAGE)
def test_the_trigger_simulation_catches_a_scheduler_that(make_world, monkeypatch, fault):
    *patch, complaint = SABOTAGE[fault]
    monkeypatch.setattr(*patch)
    with pytest.raises(AssertionError, match=complaint):
        simulate(make_world, "sqlite", 1, 200)
