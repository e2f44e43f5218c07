"""The planner, dispatcher and store against a model, and proof that the comparison can fail."""

import inspect
import sys
import textwrap

import pytest

from dagu_coordinator.dispatch.admission import Admission
from dagu_coordinator.schedule.planner import _Planner
from dagu_coordinator.schedule.shifts import Shifts
from dagu_coordinator.store import calendars, lease, schedules
from dagu_coordinator.store.breaker_state import Breaker
from tests.support.simulated_dags import START
from tests.support.simulation import QUEUES, Simulation

EVENTS = {
    *("crash", "takeover", "fenced", "failed write", "edit", "pause", "jump", "manual", "queue full"),
    *("scheduler", "catchup", "missed", "superseded", "guard_blocked", "breaker_open"),
    *("excluded_day", "outside_window", "entry_removed"),
    *("calendar edit", "entry pause", "moved", "calendar_excluded", "calendar_merged", "calendar_error"),
}


def simulate(make_world, store, seed, days):
    return Simulation(make_world(store, START, queues=QUEUES), seed).run(days)


@pytest.mark.parametrize(
    ("store", "seed", "days"), [("sqlite", 1, 28), pytest.param("postgres", 2, 14, marks=pytest.mark.long)]
)
def test_every_slot_gets_the_models_outcome_through_weeks_of_faults(make_world, store, seed, days):
    unseen, seeds = set(EVENTS), iter(range(seed, 10))
    while unseen and (
        seed := next(seeds, None)
    ):  # Any new statement moves the faults, and some events are rare.
        unseen -= simulate(make_world, store, seed, days).keys()
    assert unseen == set()


@pytest.mark.long
@pytest.mark.parametrize(("store", "seed"), [*(("sqlite", seed) for seed in range(10, 30)), ("postgres", 30)])
def test_other_seeds_agree_with_the_model_too(make_world, store, seed):
    assert simulate(make_world, store, seed, 42)["dispatched"] > 300


SABOTAGE = {
    "loses the oldest overdue slot": (_Planner, "_replay", "range(first, ", "range(first + 1, "),
    "keeps no record of missed slots": (_Planner, "_recover", "due[:start]", "due[:0]"),
    "ignores the window": (_Planner, "_recover", "self._now - rule.window", "0"),
    "replays the newest first": (_Planner, "_load_backlog", "facts.backlog)", "facts.backlog, reverse=True)"),
    "decides a slot twice": (_Planner, "_advance", "watermark=watermark, ", ""),
    "forgets that it has made the DAG busy": (_Planner, "_dispatch", "_busy.add", "_busy.discard"),
    "lets an edit reach into the past": (
        _Planner,
        "_reconcile",
        "max(state.watermark, covered)",
        "state.watermark",
    ),
    "forgets the slot that an edit took away": (_Planner, "_skip_if_due", "is not None", "is None"),
    "starts an edited entry afresh": (_Planner, "_take_over", "if rule.starts", "if False"),
    "runs slots that a shift has brought together": (Shifts, "refusal", "target != at and", "False and"),
    "sleeps through an edit of a calendar": (calendars, "save", "before != after", "False"),
    "fires a suspended entry": (_Planner, "plan", "self._pause(rule).suspended", "False"),
    "replays what a resumed entry forgoes": (_Planner, "_forgo_until", "self._pause(rule).forgo_until", "0"),
    "sleeps through the end of a run": (schedules, "with_backlog", "backlog > 0", "backlog < 0"),
    "never probes": (Breaker, "admit", "if probing or", "if True or"),
    "overfills a queue": (Admission, "place", "<= self.occupants", "< self.occupants"),
    "lets a deposed scheduler write": (lease, "check", "lease.term != term", "False"),
}


@pytest.mark.parametrize("fault", SABOTAGE)
@pytest.mark.long
def test_the_simulation_catches_a_scheduler_that(make_world, monkeypatch, fault):
    owner, name, right, wrong = SABOTAGE[fault]
    function = getattr(owner, name)
    source, scope = textwrap.dedent(inspect.getsource(function)), {}
    assert right in source
    exec(source.replace(right, wrong), vars(sys.modules[function.__module__]), scope)
    monkeypatch.setattr(owner, name, scope[name])
    with pytest.raises((AssertionError, pytest.fail.Exception), match=r"model|miscounts|limit|DID NOT RAISE"):
        for seed in (1, 2):
            simulate(make_world, "sqlite", seed, 14)
