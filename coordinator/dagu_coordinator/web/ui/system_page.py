"""The page of schedulers, workers and queues."""

from fastapi import Response

from dagu_coordinator.operations import alerts, system
from dagu_coordinator.web.ui.page_request import PageRequest

SHOWN = 100


def page(request: PageRequest) -> Response:
    overview, queue = system.overview(request.installation), request.text("queue")
    return request.render(
        "system.html",
        overview=overview,
        channels=alerts.list_channels(request.installation),
        absent=sorted(overview.maintenance.cordons.keys() - {each.id for each in overview.workers}),
        queue=queue,
        queues=sorted(overview.queues, key=lambda each: -each.queued)[:SHOWN],
        waiting=system.queued(request.installation, queue, SHOWN),
        queued=sum(each.queued for each in overview.queues if queue in ("", each.name)),
    )
