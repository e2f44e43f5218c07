"""The page of pools, locks and rate limits."""

from fastapi import Response

from dagu_coordinator.operations import pools
from dagu_coordinator.web.ui.page_request import PageRequest

SHOWN = 100
SHOWN_STEPS = 20  # Of one's holders, and again of its waiters.


def page(request: PageRequest) -> Response:
    every = pools.overview(request.installation)
    busiest = {id(each) for each in sorted(every, key=lambda each: (-len(each.waiters), -each.used))[:SHOWN]}
    # In an order that does not change with their load, or the page would jump as it updates.
    shown = sorted((each for each in every if id(each) in busiest), key=lambda each: each.kind == "lock")
    return request.render("pools.html", resources=shown, total=len(every), shown_steps=SHOWN_STEPS)
