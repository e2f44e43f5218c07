"""The list of runs, newest first."""

from fastapi import Response

from dagu_common.protocol.states import State, Trigger
from dagu_coordinator.operations import history
from dagu_coordinator.store.search import Filter
from dagu_coordinator.web.ui.page_request import PageRequest

PAGE_SIZE = 50
_STATES = (
    State.RUNNING,
    State.QUEUED,
    State.WAITING,
    State.FAILED,
    State.SUCCEEDED,
    State.PARTIALLY_SUCCEEDED,
    State.ABORTED,
    State.REJECTED,
)
_SUGGESTIONS = 200


def filters(request: PageRequest) -> tuple[dict[str, str], Filter]:
    """As they were typed, and as the store takes them."""
    given = {name: request.text(name).strip() for name in ("name", "id", "label", "from", "to")}
    given |= {
        "status": request.choice("status", _STATES),
        "trigger": request.choice("trigger", list(Trigger)),
    }
    until = request.midnight("to", days_later=1)
    return given, Filter(
        dag=given["name"],
        states=[State(given["status"])] if given["status"] else [],
        triggers=[Trigger(given["trigger"])] if given["trigger"] else [],
        labels=[label for label in given["label"].split(",") if label.strip()][:10],
        run_id=given["id"].lstrip("…"),
        since=request.midnight("from"),
        until=until and until - 1,
        before=request.number("before"),
    )


def page(request: PageRequest) -> Response:
    given, wanted = filters(request)
    found = history.search(request.installation, wanted, PAGE_SIZE + 1)
    shown, typed = found[:PAGE_SIZE], given["name"].lower()
    return request.render(
        "runs.html",
        runs=shown,
        waiting=history.waiting_reasons(request.installation, shown),
        older=shown[-1].run if len(found) > PAGE_SIZE else None,
        is_first_page=wanted.before is None,
        given=given,
        states=_STATES,
        triggers=list(Trigger),
        names=[each.name for each in request.index.all() if typed in each.text][:_SUGGESTIONS],
    )
