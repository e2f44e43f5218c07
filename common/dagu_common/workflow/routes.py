"""Tying the steps that a router may choose to that router."""

from collections.abc import Mapping

from dagu_common.text import did_you_mean
from dagu_common.workflow.fields import listed
from dagu_common.workflow.problems import Problems
from dagu_common.workflow.step import ROUTER, Step
from dagu_common.yamltree import Map


def link_routes(steps: list[Map], names: Mapping[str, str], problems: Problems) -> dict[str, str]:
    """Make each target wait for its router. Returns the router of each, by name."""
    by_name, routers = {step["name"]: step for step in steps}, dict[str, str]()
    for router in (step for step in steps if step["action"] == ROUTER):
        routes = router["with"].get("routes")
        written = (
            [each for targets in routes.values() for each in listed(targets)]
            if isinstance(routes, dict)
            else []
        )
        with problems.within(router, f'"routes" of step "{router["name"]}"'):
            for target in (each for each in written if isinstance(each, str)):
                if target not in names:
                    problems.add(target, f'unknown step "{target}"', did_you_mean(target, list(names)[:500]))
                elif routers.setdefault(names[target], router["name"]) != router["name"]:
                    problems.add(target, f'"{target}"', f': step "{routers[names[target]]}" routes to it too')
    for name, router_name in routers.items():
        by_name[name]["depends"] = [*listed(by_name[name].get("depends", [])), router_name]
    return routers


def routed(step: Step, router: str) -> Step:
    return step.model_copy(update={"router_": router})
