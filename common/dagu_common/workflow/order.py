"""Step names and the order between steps, settled on the file's own nodes so errors have positions."""

from collections.abc import Collection, Iterable
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Literal

from dagu_common.text import did_you_mean
from dagu_common.workflow.fields import IDENTIFIER, listed
from dagu_common.workflow.problems import Problems
from dagu_common.yamltree import Map, mark_of, text_at

# What a step without `depends` waits for: nothing, or the step or group above it.
Implied = Literal["nothing", "previous"]
_RESERVED_IDS = ("env", "params", "args", "stdout", "stderr", "output", "outputs")


def name_steps(steps: list[Map], outer: Collection[str], problems: Problems) -> dict[str, str]:
    """Give every step a unique name, and return the name that each name and id stands for."""
    names: dict[str, str] = {}
    for step in steps:
        for key in ("name", "id"):
            if isinstance(value := step.pop(key, ""), str) and value.strip():
                step[key] = text_at(mark_of(value), value.strip())
            elif not isinstance(value, str):
                problems.add(value, f'a step\'s "{key}" must be text')
        _check_identity(step, problems)
        if "id" in step:
            step.setdefault("name", step["id"])
        for alias in dict.fromkeys(step[key] for key in ("name", "id") if key in step):
            if alias in names or alias in outer:
                problems.add(alias, f'duplicate step name or id "{alias}"')
            names[alias] = str(step["name"])
    for position, step in enumerate(steps, 1):
        if "name" not in step:
            name = f"{'cmd' if 'run' in step else str(step['action']).partition('.')[0][:40]}_{position}"
            while name in names or name in outer:
                name += "_"
            step["name"] = names[name] = name
    return names


def _check_identity(step: Map, problems: Problems) -> None:
    if len(step.get("name", "").encode()) > 255 or "\0" in step.get("name", ""):
        problems.add(step["name"], "a step name must be at most 255 bytes, without NUL")
    if "id" in step and not (IDENTIFIER.fullmatch(step["id"]) and len(step["id"]) <= 40):
        rule = "start with a letter and hold at most 40 letters, digits and _"
        problems.add(step["id"], f'the step id "{step["id"]}" must {rule}')
    elif step.get("id", "").lower() in _RESERVED_IDS:
        problems.add(step["id"], f'the step id "{step["id"]}" is a reserved word')


def link_steps(groups: list[list[Map]], names: dict[str, str], implied: Implied, problems: Problems) -> None:
    """Make every step's `depends` a complete list of step names."""
    steps = [step for group in groups for step in group]
    edges = {step["name"]: _written_depends(step, names, problems) for step in steps}
    position = {step["name"]: index for index, step in enumerate(steps)}
    looks_ahead = any(position.get(other, 0) > position[name] for name in edges for other in edges[name])
    if implied == "previous":
        for above, group in pairwise(groups):
            for step in group:
                if "depends" not in step:
                    name, previous = step["name"], [other["name"] for other in above]
                    edges[name] = [
                        each for each in previous if not (looks_ahead and _reaches(edges, each, name))
                    ]
    for step in steps:
        step["depends"] = edges[step["name"]]
    try:
        TopologicalSorter(edges).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        problems.add(
            steps[position[cycle[0]]], f"these steps depend on each other in a cycle: {' -> '.join(cycle)}"
        )


def _written_depends(step: Map, names: dict[str, str], problems: Problems) -> list[str]:
    found = []
    with problems.within(step, f'step "{step["name"]}"'):
        for other in listed(step.get("depends", [])):
            if not isinstance(other, str):
                problems.add(other, '"depends" must be a step name or a list of them')
            elif other not in names:
                problems.add(other, f'"depends" names the unknown step "{other}"', did_you_mean(other, names))
            else:
                found.append(names[other])
    return list(dict.fromkeys(found))


def _reaches(edges: dict[str, list[str]], start: str, goal: str) -> bool:
    seen: set[str] = set()
    frontier: Iterable[str] = [start]
    while frontier := {other for name in frontier for other in edges.get(name, ())} - seen:
        seen.update(frontier)
    return goal in seen
