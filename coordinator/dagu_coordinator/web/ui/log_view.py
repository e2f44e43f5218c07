"""A step's log, one window at a time, so that its size costs nothing."""

import re
from typing import NamedTuple

from fastapi import Response
from fastapi.responses import JSONResponse

from dagu_common.config.charsets import UTF_8, Charset
from dagu_common.errors import NotFoundError
from dagu_common.protocol.status import all_steps
from dagu_common.text import shorten
from dagu_coordinator.operations import history
from dagu_coordinator.store.logs import STREAMS, LogKey, Logs
from dagu_coordinator.web.ui import ansi
from dagu_coordinator.web.ui.page_request import PageRequest

WINDOW = 128 << 10
# The start of a character, an escape sequence or a CRLF whose rest has not been written yet.
_UNFINISHED = re.compile(
    rb"(?:[\xc2-\xdf]|[\xe0-\xef][\x80-\xbf]?|[\xf0-\xf4][\x80-\xbf]{0,2}|\x1b(?:\[[0-?]*)?|\r)\Z"
)


class Window(NamedTuple):
    start: int
    data: bytes


def piece(request: PageRequest) -> Response:
    """The tail; what follows the offset `after`, unless that is over a window; or what precedes `before`."""
    key, logs = _key(request), request.installation.logs
    after, before, size = request.number("after"), request.number("before"), logs.size(key)
    done = key.attempt.state.at_rest
    end = size if before is None else min(before, size)
    charset = request.installation.config.log_charset
    start, data = read_window(logs, key, after or 0, end, charset, growing=not done and before is None)
    spans, classes = ansi.spans(charset.decode(data), request.text("classes") * (start == after))
    return JSONResponse(
        {"start": start, "end": start + len(data), "spans": spans, "classes": classes, "done": done},
        headers={"Cache-Control": "no-store"},
    )


def read_window(
    logs: Logs, key: LogKey, start: int, end: int, charset: Charset = UTF_8, *, growing: bool, most: int = 0
) -> Window:
    """The last bytes of a range, cut where nothing is split: `most` of them, or else a window."""
    most = most or WINDOW
    first = min(end, max(start, charset.aligned(end - most)))
    data = logs.read(key, first, end - first) if end > first else b""
    if first > start:
        skip = charset.line_ends(data).find(b"\n", 0, most // 2) + 1
        if not skip and charset == UTF_8:
            skip = next((at for at, byte in enumerate(data[:4]) if byte & 0xC0 != 0x80), 0)
        first, data = first + skip, data[skip:]
    if growing and charset != UTF_8:  # In some, only the end of a line is known to end a character.
        data = data[: charset.line_ends(data).rfind(b"\n") + 1]
    elif growing and (unfinished := _UNFINISHED.search(data, max(0, len(data) - 70))):
        data = data[: unfinished.start()]
    return Window(first, data)


def _key(request: PageRequest) -> LogKey:
    dag, run_id, number = request.path("name"), request.path("run_id"), request.number("attempt")
    found = history.stored_details(request.installation, dag, run_id, number)
    step = request.text("step")
    if all(each.name != step for each in all_steps(found.status)):
        raise NotFoundError(f'this attempt has no step "{shorten(step, 200)}"')
    return found.log_key(step, request.choice("stream", STREAMS) or "stdout")
