"""The web UI: pages rendered on the server, which the browser fetches again to stay current.

Pages only read. Their buttons call the REST API, so that it alone decides what is allowed.
"""

from collections.abc import Callable

from fastapi import FastAPI, Request, Response

from dagu_common.errors import DaguError, InvalidError, NotFoundError
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.ui import (
    assets,
    authoring_pages,
    dag_pages,
    doctor_page,
    events_page,
    home_page,
    inbox_page,
    log_view,
    pools_page,
    repair_pages,
    run_page,
    runs_page,
    search_page,
    system_page,
)
from dagu_coordinator.web.ui.dag_index import DagIndex
from dagu_coordinator.web.ui.page_request import PageRequest

Page = Callable[[PageRequest], Response]

_PAGES: dict[str, Page] = {
    "/": home_page.page,
    "/dags/{reference}": dag_pages.grid,
    "/dags/{reference}/schedule": dag_pages.schedule,
    "/dags/{reference}/definition": dag_pages.definition,
    "/dags/{reference}/triggers": dag_pages.triggers,
    "/dags/{reference}/state": dag_pages.state_values,
    "/dags/{reference}/start": dag_pages.start_form,
    "/dags/{reference}/edit": authoring_pages.edit,
    "/new": authoring_pages.new,
    "/import": authoring_pages.crontab,
    "/exec": authoring_pages.command,
    "/dag-runs": runs_page.page,
    "/dag-runs/{name}/{run_id}": run_page.page,
    "/dag-runs/{name}/{run_id}/log": log_view.piece,
    "/dag-runs/{name}/{run_id}/diff": repair_pages.diff,
    "/dag-runs/{name}/{run_id}/repair": repair_pages.choices,
    "/bulk": repair_pages.in_bulk,
    "/inbox": inbox_page.page,
    "/pools": pools_page.page,
    "/dag-runs/{name}/{run_id}/lines": search_page.lines,
    "/search": search_page.form,
    "/doctor": doctor_page.page,
    "/events": events_page.page,
    "/system": system_page.page,
    "/assets/{name}": lambda request: assets.serve(request.path("name")),
}


def add_pages(app: FastAPI, installation: Installation) -> None:
    index = DagIndex(installation)

    def endpoint(page: Page) -> Callable[[Request], Response]:
        def serve(raw: Request) -> Response:
            request = PageRequest(raw, installation, index)
            try:
                return page(request)
            except DaguError as error:
                return _error_page(request, error)

        return serve

    for path, page in _PAGES.items():
        app.add_api_route(path, endpoint(page), methods=["GET", "HEAD"], include_in_schema=False)
    app.add_exception_handler(404, lambda request, _: endpoint(_nowhere)(request))


def _nowhere(request: PageRequest) -> Response:
    raise NotFoundError("there is no page at this address")


def _error_page(request: PageRequest, error: DaguError) -> Response:
    if isinstance(error, NotFoundError):
        status, title = 404, "Not found"
    elif isinstance(error, InvalidError):
        status, title = 400, "That cannot be shown"
    else:
        status, title = 503, "Not available just now"
    return request.refuse(status, title, str(error))
