"""The inbox: every question that waits for a person, oldest first."""

from fastapi import Response

from dagu_coordinator.operations import answers
from dagu_coordinator.web.ui.page_request import PageRequest

PAGE_SIZE = 50


def page(request: PageRequest) -> Response:
    after = request.number("after") or 0
    found = answers.inbox(request.installation, after, PAGE_SIZE + 1)
    return request.render(
        "inbox.html",
        questions=found[:PAGE_SIZE],
        newer=found[PAGE_SIZE - 1].asked.id if len(found) > PAGE_SIZE else None,
        is_first_page=not after,
    )
