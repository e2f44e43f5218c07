"""Retrying or stopping many runs at once, a few in each transaction so that slots get their turn."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Literal

from dagu_common.errors import InvalidError
from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.operations import control, history
from dagu_coordinator.operations.acts import Actor, actor
from dagu_coordinator.operations.repair import MAX_NOTE_BYTES, with_note
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import events, records, runs
from dagu_coordinator.store.records import Attempt, Cause, Priority
from dagu_coordinator.store.runs import Further, Repair
from dagu_coordinator.store.search import Filter, select_runs
from dagu_coordinator.store.transaction import Tx, batched

Verb = Literal["retry", "stop"]
MAX_RUNS = 100_000
_PAGE, _BATCH = 1000, 50
_STATES = {
    "retry": (State.FAILED, State.ABORTED, State.PARTIALLY_SUCCEEDED),
    "stop": (State.QUEUED, State.RUNNING, State.WAITING, State.FAILED),
}


def matching(installation: Installation, verb: Verb, wanted: Filter) -> list[Attempt]:
    """Oldest first. Only a filter that names them retries runs that succeeded or were rejected."""
    history.repair(installation)
    found: list[Attempt] = []
    page = wanted._replace(states=wanted.states or _STATES[verb])
    while some := installation.store.read(partial(select_runs, wanted=page, limit=_PAGE)):
        found += (each for each in some if applies(verb, each) and (wanted.states or not each.completed))
        if len(found) > MAX_RUNS:
            raise InvalidError(f"more than the limit of {MAX_RUNS:,} runs match; narrow the filter")
        page = page._replace(before=some[-1].run)
    return found[::-1]


def named(installation: Installation, verb: Verb, ids: Sequence[tuple[str, str]]) -> list[Attempt]:
    """Those of these DAGs and run ids that it applies to."""

    def read(tx: Tx) -> list[Attempt]:
        found = tx.together(partial(history.find_run, dag=dag, run_id=run_id) for dag, run_id in set(ids))
        return sorted((each for each in found if applies(verb, each)), key=lambda each: each.run)

    return installation.store.read(read)


def applies(verb: Verb, run: Attempt) -> bool:
    """A child goes with its parent, and asking twice for a stop would cut a run's handlers short."""
    if verb == "retry":
        return not run.root and not run.active
    return not run.root and run.active and not (run.stops and run.state is State.RUNNING)


def act(
    installation: Installation,
    verb: Verb,
    chosen: Sequence[Attempt],
    note: str,
) -> int:
    """Returns how many it was done to. A run that has moved on since it was chosen is left alone."""
    by, done = actor(), 0
    repair = Repair(by.name, shorten(note, MAX_NOTE_BYTES))
    for some in batched(chosen, _BATCH):
        began = time.monotonic()
        done += installation.store.write(
            partial(_retry if verb == "retry" else _stop, chosen=some, by=by, repair=repair)
        )
        if len(chosen) > _BATCH:  # Another process waits for the store's lock by trying again.
            time.sleep(min(time.monotonic() - began, 0.1))
    return done


def _retry(tx: Tx, chosen: Sequence[Attempt], by: Actor, repair: Repair) -> int:
    """They go behind every other run, as a backfill does, so that none holds up or skips a slot."""
    found = records.by_ids(tx, [each.id for each in chosen])
    fit = [run for each in chosen if (run := found.get(each.id)) and run.latest and applies("retry", run)]
    placement = runs.Placement(Priority.BACKFILL)
    runs.add_attempts(
        tx,
        [
            Further(each, Cause.MANUAL, placement, each.state is not State.SUCCEEDED, "", repair)
            for each in fit
        ],
    )
    events.add(
        tx,
        *(
            by.event(EventType.RUN_RETRIED, with_note(f"retried {each.dag}", repair), each.dag, each.run_id)
            for each in fit
        ),
    )
    return len(fit)


def _stop(tx: Tx, chosen: Sequence[Attempt], by: Actor, repair: Repair) -> int:
    found = tx.together(partial(records.latest, dag=each.dag, run_id=each.run_id) for each in chosen)
    fit = [each for each in found if each and applies("stop", each)]
    return len(control.stop_these(tx, fit, with_note(control.ON_REQUEST, repair), by))
