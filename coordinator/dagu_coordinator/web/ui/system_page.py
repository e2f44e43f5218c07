"""The page of schedulers, workers and queues."""

from fastapi import Response

from dagu_coordinator.operations import system
from dagu_coordinator.web.ui.page_request import Visit

SHOWN = 100


def page(visit: Visit) -> Response:
    overview, queue = system.overview(visit.installation), visit.text("queue")
    return visit.render(
        "system.html",
        overview=overview,
        queue=queue,
        queues=sorted(overview.queues, key=lambda each: -each.queued)[:SHOWN],
        waiting=system.queued(visit.installation, queue, SHOWN),
        queued=sum(each.queued for each in overview.queues if queue in ("", each.name)),
    )
