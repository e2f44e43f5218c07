"""Which events are for a channel."""

import json
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

from dagu_common.config.notifications import Route
from dagu_common.protocol.event_types import NEEDS_A_PERSON, event_types
from dagu_coordinator.store.events import Event


def is_for(channel: str, event: Event, routes: Sequence[Route]) -> bool:
    return any(
        channel in route.to and event.type in route.events and _matches(route, event)
        for route in (*routes, *own_routes(event.notify))
    )


@lru_cache(maxsize=256)
def own_routes(notify: str) -> tuple[Route, ...]:
    """Those of a DAG's `notify`, as it is stored."""
    return tuple(
        Route((to,), event_types(patterns) or NEEDS_A_PERSON) for to, patterns in json.loads(notify or "[]")
    )


def _matches(route: Route, event: Event) -> bool:
    """As in `history`, every label must match, and `team` matches `team=data` too."""
    if route.dags and not (event.dag and any(fnmatchcase(event.dag, each) for each in route.dags)):
        return False
    labels = event.labels.lower()
    return all(f"\n{each}\n" in labels or f"\n{each}=" in labels for each in map(str.lower, route.labels))
