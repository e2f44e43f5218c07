"""Counting the ends of runs toward the triggers that wait for them."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter

from dagu_common.json_text import to_json
from dagu_common.protocol.states import State, Trigger
from dagu_common.workflow.dag import Dag
from dagu_coordinator.runs.inputs import new_run_id
from dagu_coordinator.store import firings, triggers
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.firings import Firing, Refusal
from dagu_coordinator.store.records import TRIGGER_RUNS
from dagu_coordinator.store.transaction import Tx
from dagu_coordinator.store.triggers import Source


def sources_of(dag: Dag) -> list[Source]:
    return [
        Source(dag.name, trigger.key, source, " ".join(trigger.status))
        for trigger in dag.triggers
        for source in dict.fromkeys(trigger.completed)
    ]


def count(tx: Tx, endings: Sequence[Event], circling: Collection[str]) -> None:
    """A source's position moves with the firing that it made, so each end counts once."""
    waiting = {name: triggers.started_by(tx, name) for name in {each.dag for each in endings}}
    dags = {source.dag for sources in waiting.values() for source in sources}
    states = {each[:3]: each for dag in sorted(dags) for each in triggers.sources_of(tx, dag)}
    before, fired = dict(states), []
    for event in endings:
        for source in (states[each[:3]] for each in waiting[event.dag]):
            if source.position >= event.id:
                continue
            run = to_json({"name": event.dag, "dagRunId": event.run_id, "status": event.status})
            counted = run if _is_wanted(event.status, source.outcomes.split()) else source.counted
            states[source[:3]] = source._replace(position=event.id, counted=counted)
            siblings = [each for each in states.values() if each[:2] == source[:2]]
            if all(each.counted for each in siblings):
                firing = _firing(source.dag, [json.loads(each.counted) for each in siblings])
                fired.append(firing.skipped(Refusal.CIRCLE) if source.dag in circling else firing)
                states |= {each[:3]: each._replace(counted="") for each in siblings}
    for source in (each for key, each in states.items() if each != before[key]):
        triggers.save_source(tx, source)
    firings.add(tx, fired)


def circles(sources: Iterable[Source]) -> list[list[str]]:
    """Each leads from a DAG back to itself, and no two share a DAG."""
    edges, found = defaultdict(set), list[list[str]]()
    for each in sources:
        edges[each.dag].add(each.source)
    while True:
        try:
            TopologicalSorter(edges).prepare()
        except CycleError as error:
            found.append(error.args[1])
            for dag in error.args[1][1:]:
                del edges[dag]
        else:
            return found


def describe(circle: list[str]) -> str:
    return f"these DAGs trigger each other in a circle, so none of them is triggered: {' -> '.join(circle)}"


def _is_wanted(status: str, outcomes: Collection[str]) -> bool:
    """A partial success was forgiven by its own file, so it is a success too."""
    return status in outcomes or (status == State.PARTIALLY_SUCCEEDED and State.SUCCEEDED in outcomes)


def _firing(dag: str, runs: list[dict[str, str]]) -> Firing:
    cause = ", ".join(f"{each['name']} {each['dagRunId']}" for each in runs)
    return Firing.new(dag, new_run_id(), Trigger.COMPLETION, cause, {TRIGGER_RUNS: to_json(runs)})
