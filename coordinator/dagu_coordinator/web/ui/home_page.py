"""The home page: one row for each DAG."""

from collections.abc import Callable

from fastapi import Response

from dagu_coordinator.operations import dag_list, warnings
from dagu_coordinator.schedule.rules import STOP
from dagu_coordinator.store.catalog_state import Kind
from dagu_coordinator.web.ui.dag_index import Listed
from dagu_coordinator.web.ui.page_request import PageRequest
from dagu_coordinator.web.ui.result_cells import STRIP_LENGTH

PAGE_SIZE = 50
_VIEWS = ("failing", "running", "paused", "broken")


def page(request: PageRequest) -> Response:
    installation, search, view = request.installation, request.text("q"), request.choice("show", _VIEWS)
    every, words = request.index.all(), search.lower().split()
    found = [each for each in every if all(word in each.text for word in words)] if words else every
    activity = dag_list.activity(installation)
    views = _views(found, request.index.failing(), activity.running, activity.suspended)
    pages = max(1, -(-len(views[view]) // PAGE_SIZE))
    number = min(request.number("page") or 1, pages)
    first = (number - 1) * PAGE_SIZE
    shown = views[view][first : first + PAGE_SIZE]
    standings = dag_list.standings(installation, [each.file for each in shown], STRIP_LENGTH)
    return request.render(
        "workflows.html",
        rows=list(map(_row, shown, standings)),
        counts={name: len(members) for name, members in views.items()},
        number=number,
        pages=pages,
        first=first,
        scheduler_active=activity.scheduler_active,
        # Invalid DAGs have a view of their own.
        troubles=[
            each for each in warnings.of_installation(installation) if each.kind is not Kind.INVALID_DAGS
        ],
        catchup=activity.catchup,
        search=search,
        view=view,
        total=len(every),
        folder=installation.config.dags_dir,
    )


def _views(
    found: list[Listed], failing: set[str], running: set[str], paused: set[str]
) -> dict[str, list[Listed]]:
    def those(test: Callable[[Listed], object]) -> list[Listed]:
        return list(filter(test, found))

    return {
        "": found,
        "failing": those(lambda each: each.name in failing),
        "running": those(lambda each: each.name in running),
        "paused": those(lambda each: each.name in paused),
        "broken": those(lambda each: each.file.error),
    }


def _row(listed: Listed, standing: dag_list.Standing) -> dict[str, object]:
    starts_first = sorted(standing.entries, key=lambda entry: entry.rule.key == STOP)
    return {"listed": listed, "standing": standing, "schedule": [entry.words for entry in starts_first]}
