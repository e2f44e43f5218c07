"""Searching logs, and reading one around the line that matched."""

from functools import partial

from fastapi import Response

from dagu_common.clock import SECOND
from dagu_common.errors import NotFoundError
from dagu_common.protocol.states import State, Trigger
from dagu_common.text import shorten
from dagu_coordinator.operations import history, log_lines
from dagu_coordinator.operations.log_lines import Source
from dagu_coordinator.operations.log_matching import MAX_PATTERN
from dagu_coordinator.store.logs import STREAMS
from dagu_coordinator.web.ui import ansi
from dagu_coordinator.web.ui.page_request import PageRequest

MAX_MATCHES = 1000
_BEFORE, _LINES, _LINE_BYTES = 100, 300, 10_000
_STATES = [
    each for each in State if each not in (State.NOT_STARTED, State.RETRYING, State.SKIPPED, State.QUEUED)
]


def form(request: PageRequest) -> Response:
    """Its script fills in the matches, from the API."""
    given = {name: request.text(name).strip() for name in ("name", "id", "label", "step", "from", "to")}
    given |= {name: request.choice(name, ["1"]) for name in ("case", "regex")}
    given |= {
        "status": request.choice("status", _STATES),
        "trigger": request.choice("trigger", list(Trigger)),
    }
    pattern, since, until = request.text("q"), request.midnight("from"), request.midnight("to", days_later=1)
    source = request.urls.api(
        "logs",
        "search",
        pattern=pattern,
        ignoreCase=not given["case"],
        fixed=not given["regex"],
        name=given["name"],
        step=given["step"],
        status=given["status"],
        triggerType=given["trigger"],
        labels=given["label"],
        dagRunId=given["id"].lstrip("…"),
        fromDate=since and max(1, since // SECOND),
        toDate=until and max(1, until // SECOND - 1),
        limit=MAX_MATCHES,
    )
    choices = {"status": _STATES, "trigger": list(Trigger)}
    return request.render(
        "search.html", pattern=pattern, longest=MAX_PATTERN, given=given, choices=choices, source=source
    )


def lines(request: PageRequest) -> Response:
    installation, step = request.installation, request.text("step")
    found = history.stored_details(
        installation, request.path("name"), request.path("run_id"), request.number("attempt")
    )
    key = found.log_key_in(found.attempt.number, step, request.choice("stream", STREAMS) or "stdout")
    charset = installation.config.log_charset
    source = Source(installation.logs.size(key), partial(installation.logs.read, key), charset)
    line = request.number("line") or 1
    excerpt = log_lines.lines_from(source, first := max(1, line - _BEFORE), _LINES)
    if first + len(excerpt.lines) <= line and excerpt.has_more:  # Those before it were very long.
        excerpt = log_lines.lines_from(source, first := line, _LINES)
    last = first + len(excerpt.lines) - 1
    if last < line or (line > 1 and not excerpt.lines):
        raise NotFoundError(f'the {key.stream} of step "{shorten(step, 200)}" has no line {line:,}')
    shown, classes = [], ""
    for text in excerpt.lines:
        cut = text[:_LINE_BYTES].removesuffix(b"\r").decode(errors="replace") + "…" * (
            len(text) > _LINE_BYTES
        )
        spans, classes = ansi.spans(cut, classes)
        shown.append(spans)
    return request.render(
        "log_lines.html",
        run=found.attempt,
        key=key,
        line=line,
        lines=enumerate(shown, first),
        earlier=first - 1,
        later=last + 1 if excerpt.has_more else 0,
    )
