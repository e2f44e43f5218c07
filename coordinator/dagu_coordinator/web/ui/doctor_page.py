"""The page that checks the installation."""

from fastapi import Response

from dagu_coordinator.operations.doctor.checks import examine
from dagu_coordinator.web.ui.page_request import PageRequest


def page(request: PageRequest) -> Response:
    return request.render("doctor.html", checks=examine(request.installation))
