"""The list of events, newest first."""

from fastapi import Response

from dagu_common.protocol.event_types import NEEDS_A_PERSON, EventType
from dagu_coordinator.operations import alerts
from dagu_coordinator.store.events import Wanted
from dagu_coordinator.web.ui.page_request import PageRequest

PAGE_SIZE = 100
_URGENT = "urgent"
_MARKS = {
    **dict.fromkeys(NEEDS_A_PERSON, "failed"),
    **dict.fromkeys((EventType.RUN_SUCCEEDED, EventType.RUN_RECOVERED), "succeeded"),
    EventType.RUN_ABORTED: "aborted",
    EventType.RUN_WAITING: "waiting",
}


def page(request: PageRequest) -> Response:
    given = {name: request.text(name).strip() for name in ("name", "id", "from", "to")}
    given["type"] = request.choice("type", [_URGENT, *EventType])
    types = NEEDS_A_PERSON if given["type"] == _URGENT else [given["type"]] if given["type"] else []
    until, before = request.midnight("to", days_later=1), request.number("before")
    wanted = Wanted(types, given["name"], given["id"], request.midnight("from"), until and until - 1)
    found = alerts.newest(request.installation, wanted, before, PAGE_SIZE + 1)
    return request.render(
        "events.html",
        events=found[:PAGE_SIZE],
        older=found[PAGE_SIZE - 1].id if len(found) > PAGE_SIZE else None,
        is_first_page=before is None,
        given=given,
        types={_URGENT: "Those that need a person", **{each.value: each.value for each in EventType}},
        marks=_MARKS,
    )
