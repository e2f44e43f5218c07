"""Step names and the order between steps, settled on the file's own nodes so errors have positions."""

import re
from collections import defaultdict
from collections.abc import Collection
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Literal

from dagu_common.text import did_you_mean
from dagu_common.workflow.fields import listed
from dagu_common.workflow.problems import Problems
from dagu_common.yamltree import Map, mark_of, text_at

# What a step without `depends` waits for: nothing, or the step or group above it. In a chain the
# author asked for that.
Implied = Literal["nothing", "previous", "chain"]
MAX_IMPLIED = 1_000_000  # Two long groups in a row imply the product of their lengths.
_MAX_HINTED = 500  # Among more names than this, looking for the nearest takes too long.
_ID = re.compile(r"[A-Za-z]\w{0,39}", re.ASCII)
_CLASSIC_ID = re.compile(r"[A-Za-z][\w-]{0,39}", re.ASCII)
_RESERVED_IDS = ("env", "params", "args", "stdout", "stderr", "output", "outputs")


def name_steps(steps: list[Map], outer: Collection[str], classic: bool, problems: Problems) -> dict[str, str]:
    """Give every step a unique name, and return the name that each name and id stands for."""
    names: dict[str, str] = {}
    keys: dict[str, str] = {}  # Whether each of them is a name or an id.
    for step in steps:
        for key in ("name", "id"):
            if isinstance(value := step.pop(key, ""), str) and value.strip():
                step[key] = text_at(mark_of(value), value.strip())
            elif not isinstance(value, str):
                problems.add(value, f'a step\'s "{key}" must be text')
        _check_identity(step, classic, problems)
        for alias, key in {step[key]: key for key in ("name", "id") if key in step}.items():
            if keys.get(alias) == key:
                problems.add(alias, f'duplicate step {key} "{alias}"; it must be unique')
            elif alias in names or alias in outer:
                other = f"another step's {keys[alias]}" if alias in keys else "a step outside the foreach"
                problems.add(alias, "", f': the step {key} "{alias}" conflicts with {other}')
            names[alias], keys[alias] = str(step.setdefault("name", alias)), key
    for position, step in enumerate(steps, 1):
        if "name" not in step:
            kind = "cmd" if "run" in step else str(step["action"]).partition(".")[0][:40]
            name = f"{kind}_{position}"
            while name in names or name in outer:
                name += "_"
            step["name"] = names[name] = name
    return names


def _check_identity(step: Map, classic: bool, problems: Problems) -> None:
    if len(step.get("name", "").encode()) > 255 or step.get("name") in (".", ".."):
        problems.add(step["name"], 'a step name must be at most 255 bytes, and not "." or ".."')
    if "id" in step and not (_CLASSIC_ID if classic else _ID).fullmatch(step["id"]):
        rule = "start with a letter and hold at most 40 letters, digits and _"
        problems.add(step["id"], f'invalid step id "{step["id"]}": it must {rule}')
    elif step.get("id", "").lower() in _RESERVED_IDS:
        problems.add(step["id"], f'the step id "{step["id"]}" is a reserved word')


def link_steps(groups: list[list[Map]], names: dict[str, str], implied: Implied, problems: Problems) -> None:
    """Make every step's `depends` a complete list of step names."""
    steps = [step for group in groups for step in group]
    edges = {step["name"]: _written_depends(step, names, problems) for step in steps}
    if implied != "nothing":
        _add_implied(groups, edges, problems)
    if implied == "chain":
        _warn_of_forks(groups, edges, problems)
    for step in steps:
        step["depends"] = edges[step["name"]]
    try:
        TopologicalSorter(edges).prepare()
    except CycleError as error:
        cycle = error.args[1][::-1]
        by_name = {step["name"]: step for step in steps}
        problems.add(by_name[cycle[0]], f"these steps depend on each other in a cycle: {' -> '.join(cycle)}")


def _written_depends(step: Map, names: dict[str, str], problems: Problems) -> list[str]:
    found = []
    with problems.within(step, f'"depends" of step "{step["name"]}"'):
        for other in listed(step.get("depends", [])):
            if not isinstance(other, str):
                problems.add(other, "", ": expected a step name or a list of them")
            elif other not in names:
                hint = did_you_mean(other, names) if len(names) <= _MAX_HINTED else ""
                problems.add(other, f'unknown step "{other}"', hint)
            else:
                found.append(names[other])
    return list(dict.fromkeys(found))


def _add_implied(groups: list[list[Map]], edges: dict[str, list[str]], problems: Problems) -> None:
    """A step without `depends` waits for the group above, apart from steps that already wait for it."""
    if sum(len(above) * len(group) for above, group in pairwise(groups)) > MAX_IMPLIED:
        problems.add(groups[0][0], f"the groups imply more than the limit of {MAX_IMPLIED:,} dependencies")
        return
    dependents: defaultdict[str, list[str]] = defaultdict(list)
    for name, others in edges.items():
        for other in others:
            dependents[other].append(name)
    for above, group in pairwise(groups):
        for name in (step["name"] for step in group if "depends" not in step):
            waiting = _reachable(dependents, name)
            edges[name] = [step["name"] for step in above if step["name"] not in waiting]
            for other in edges[name]:
                dependents[other].append(name)


def _warn_of_forks(groups: list[list[Map]], edges: dict[str, list[str]], problems: Problems) -> None:
    for above, group in pairwise(groups):
        for step in (step for step in group if "depends" in step):
            passed = {each["name"] for each in above} - set(edges[step["name"]])
            if passed := passed and passed - _reachable(edges, step["name"]):
                problems.warn(
                    step["depends"],
                    f'with "depends", step "{step["name"]}" and the rest of the chain '
                    f'do not wait for step "{min(passed)}"',
                )
                return


def _reachable(edges: dict[str, list[str]], start: str) -> set[str]:
    seen, stack = {start}, [start]
    while stack:
        for other in edges.get(stack.pop(), ()):
            if other not in seen:
                seen.add(other)
                stack.append(other)
    return seen
