"""The route that searches logs, and sends each match as it is found."""

import asyncio
import json
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response
from starlette.concurrency import run_in_threadpool
from starlette.types import Receive, Scope, Send

from dagu_common.errors import DaguError
from dagu_coordinator.operations import log_search
from dagu_coordinator.operations.log_matching import Pattern
from dagu_coordinator.operations.log_search import Match, Search
from dagu_coordinator.web.api.dependencies import Reading
from dagu_coordinator.web.api.runs import RunFilter

router = APIRouter(tags=["logs"])
_PROGRESS_SECONDS = 0.5
_STALL_SECONDS = 30  # A client that reads nothing for this long loses its search.


class _Results(Response):
    """It rests for as long as it has worked, so a search takes half a core at most."""

    media_type = "application/x-ndjson"

    def __init__(self, search: Search, status_code: int = 200) -> None:
        self.status_code, self.background, self._search, self._told_at = status_code, None, search, 0.0
        self.init_headers({"Cache-Control": "no-store", "X-Accel-Buffering": "no"})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        gone = asyncio.create_task(_disconnection(receive))
        try:
            with self._search, suppress(TimeoutError):
                await self._stream(send, gone)
        finally:
            gone.cancel()

    async def _stream(self, send: Send, gone: "asyncio.Task[None]") -> None:
        began = time.monotonic()
        body, more = (
            await run_in_threadpool(self._turn),
            not self._search.is_over,
        )  # A failure has its status.
        await send({"type": "http.response.start", "status": self.status_code, "headers": self.raw_headers})
        while True:
            worked = time.monotonic() - began
            async with asyncio.timeout(_STALL_SECONDS):
                await send({"type": "http.response.body", "body": body, "more_body": more})
            if not more or (await asyncio.wait([gone], timeout=worked))[0]:
                return
            began = time.monotonic()
            try:
                body, more = await run_in_threadpool(self._turn), not self._search.is_over
            except DaguError as error:
                body, more = _line({"type": "error", "message": str(error)}), False

    def _turn(self) -> bytes:
        return b"".join(map(_line, self._records()))

    def _records(self) -> Iterator[dict[str, object]]:
        search = self._search
        for each in search.turn():
            if isinstance(each, Match):
                yield {"type": "match", **log_search.record_of(each)}
            else:
                yield {"type": "warning", "message": str(each)}
        counts = {"runs": search.runs, "matches": search.matches}
        if search.is_over:
            yield {"type": "end", **counts, "hasMore": search.is_limited}
        elif time.monotonic() - self._told_at > _PROGRESS_SECONDS:  # It also keeps a proxy from giving up.
            self._told_at = time.monotonic()
            yield {"type": "progress", **counts}


@router.get("/logs/search", response_class=_Results)
def search_logs(
    installation: Reading,
    wanted: RunFilter,
    pattern: Annotated[str, Query(description="An RE2 regular expression.")],
    name: str = "",
    step: str = "",
    stream: Literal["stdout", "stderr"] | None = None,
    ignore_case: Annotated[bool, Query(alias="ignoreCase")] = False,
    fixed: Annotated[bool, Query(description="The pattern is plain text.")] = False,
    limit: Annotated[int, Query(ge=1, le=1_000_000)] = 1000,
) -> _Results:
    """Matching lines of steps' output, newest run first, as one JSON object a line."""
    compiled = Pattern(pattern, ignore_case=ignore_case, fixed=fixed)
    runs = wanted and wanted._replace(dag=name)
    return _Results(Search(installation, log_search.Query(compiled, runs, step, stream or "", limit)))


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


def _line(record: dict[str, object]) -> bytes:
    return json.dumps(record).encode() + b"\n"
