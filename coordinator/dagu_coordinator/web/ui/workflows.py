"""The home page: one row for each DAG."""

from collections.abc import Callable
from datetime import tzinfo
from typing import NamedTuple

from fastapi import Response

from dagu_common.text import shorten
from dagu_common.workflow.dag import Dag
from dagu_coordinator.operations import history, scheduling, warnings
from dagu_coordinator.schedule.rules import STOP
from dagu_coordinator.store import breakers, lease, schedules, summaries
from dagu_coordinator.store.catalog_state import Kind
from dagu_coordinator.store.driver import Tx
from dagu_coordinator.web.ui.dag_index import Listed
from dagu_coordinator.web.ui.page_request import Visit
from dagu_coordinator.web.ui.result_cells import STRIP_LENGTH

PAGE_SIZE = 50
_VIEWS = ("failing", "running", "paused", "broken")


class Row(NamedTuple):
    listed: Listed
    name: str  # What its runs are kept under, which a broken file cannot say.
    dag: Dag | None
    suspended: bool
    tripped: bool
    results: list[summaries.Result]
    schedule: list[str]
    next_run: int | None


def page(visit: Visit) -> Response:
    installation, search, view = visit.installation, visit.text("q"), visit.choice("show", _VIEWS)
    every, words = visit.directory.all(), search.lower().split()
    found = [each for each in every if all(word in each.text for word in words)] if words else every
    zone = visit.times.zone

    def read(tx: Tx) -> dict[str, object]:
        views = _views(found, visit.directory.failing(tx), summaries.running(tx), summaries.suspended(tx))
        chosen, troubles = views[view], warnings.troubles(tx, installation.catalog.troubles)
        pages = max(1, -(-len(chosen) // PAGE_SIZE))
        number = min(visit.number("page") or 1, pages)
        first, tripped = (number - 1) * PAGE_SIZE, breakers.tripped(tx)
        return {
            "rows": [_row(tx, each, tripped, zone) for each in chosen[first : first + PAGE_SIZE]],
            "counts": {name: len(members) for name, members in views.items()},
            "number": number,
            "pages": pages,
            "first": first,
            "scheduler_active": lease.active(tx) is not None,
            "troubles": [
                each for each in troubles if each.kind is not Kind.INVALID_DAGS
            ],  # Those have a view.
            "catchup": schedules.progress(tx),
        }

    history.repair(installation)
    return visit.render(
        "workflows.html",
        **installation.store.read(read),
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


def _row(tx: Tx, listed: Listed, tripped: set[str], zone: tzinfo) -> Row:
    stored = scheduling.row_of(tx, listed.file)
    name, suspended = stored.name if stored else shorten(listed.name, 512), bool(stored and stored.suspended)
    dag = None if listed.file.error else listed.file.dag
    paused = "paused_manual" if suspended else ""
    entries = scheduling.entry_views(tx, name, dag, zone, paused, 1) if dag else []
    return Row(
        listed=listed,
        name=name,
        dag=dag,
        suspended=suspended,
        tripped=name in tripped,
        results=summaries.recent_results(tx, name, STRIP_LENGTH),
        schedule=[entry.words for entry in sorted(entries, key=lambda entry: entry.rule.key == STOP)],
        next_run=scheduling.next_run(entries),
    )
