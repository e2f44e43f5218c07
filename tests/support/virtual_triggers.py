"""The real triggers in a virtual `World`, one pass at a time."""

import json

from dagu_common.protocol.states import State
from dagu_coordinator.operations import triggering
from dagu_coordinator.schedule.triggers import completions, firing
from dagu_coordinator.schedule.triggers.files import Watcher
from dagu_coordinator.schedule.triggers.listing import lister
from dagu_coordinator.store import firings, lifecycle, triggers


def fire(world):
    """Count and answer all that is due, and start what can start."""
    circling = {dag for each in completions.circles(world.read(triggers.all_sources)) for dag in each}
    while world.write(firing.fire, world.term, world.installation.loader, circling=circling).is_more_due:
        pass
    world.settle()


def end(world, name, run_id="", state=State.SUCCEEDED):
    """End the DAG's running runs or, given an id, make such a run and end it."""
    if run_id:
        world.enqueue(name, run_id)
    for attempt in (each for each in world.running() if each.dag == name):
        world.write(lifecycle.finish, attempt, state, "")


def call(world, name, run_id, payload=None):
    body = json.dumps({"dagRunId": run_id, "payload": payload}).encode()
    return triggering.receive(world.installation, world.files[name], {}, body)


def watcher(world, name, term=None, file=None):
    """What a scheduler that has just become active makes for the DAG's one trigger."""
    file, [watch] = file or world.files[name], world.read(triggers.watches, name)
    [trigger] = file.dag.triggers
    list_files = lister(trigger.file, file.dag, file.path)
    return Watcher(watch, trigger.stable_for, list_files, world.installation.store, term or world.term)


def history(world, name):
    """Oldest first."""
    return world.read(firings.recent, name, 10**6)[::-1]


def answers(world, name):
    return [each.reason or each.outcome for each in history(world, name)]


def causes(world, name):
    return [run.started_by for run in world.runs(name)]
