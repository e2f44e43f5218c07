"""Routes that read logs: by lines as JSON, or by bytes exactly as they were written."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Path, Query

from dagu_common.errors import InvalidError
from dagu_common.protocol.status import run_log
from dagu_coordinator.operations import history, log_lines
from dagu_coordinator.operations.history import Details
from dagu_coordinator.operations.log_lines import Excerpt, Source
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.api import responses
from dagu_coordinator.web.api.dependencies import CHILD_PATH, RUN_PATH, Reading, find_child, find_run
from dagu_coordinator.web.api.downloads import Download, Range

router = APIRouter(tags=["logs"])
MAX_LINES = 10_000
_Count = Annotated[int | None, Query(ge=1)]
_Step = Annotated[str, Path(alias="stepName", description="A step's name or id, or a handler's name.")]
_Stream = Literal["stdout", "stderr"]
_Reader = Callable[[Source], Excerpt]


class _Download(Download):
    media_type = "text/plain"


async def _reader(
    tail: _Count = None, head: _Count = None, offset: _Count = None, limit: _Count = None
) -> _Reader:
    if sum(map(bool, (tail, head, offset))) > 1:
        raise InvalidError("give only one of tail, head and offset")
    count = min(tail or head or MAX_LINES, limit or MAX_LINES, MAX_LINES)
    if not tail and (head or offset or limit):
        return partial(log_lines.lines_from, first=offset or 1, count=count)
    return partial(log_lines.tail, count=count)


_Lines = Annotated[_Reader, Depends(_reader)]


def _add_routes(path: str, kind: str, run: Any) -> None:
    """A child's logs are read just as a run's are, but `run` finds it by a longer path."""
    step_path = path + "/steps/{stepName:path}/log"

    @router.get(path + "/log", name=f"get_{kind}_log")
    def run_lines(read: _Lines, found: Details = run) -> responses.Log:
        """What happened in the run, and when."""
        return _lines(_run_source(found), read)

    @router.get(path + "/log/download", name=f"download_{kind}_log", response_class=_Download)
    def run_bytes(wanted: Range, found: Details = run) -> _Download:
        return _download(_run_source(found), found, "log", wanted)

    @router.get(step_path, name=f"get_{kind}_step_log")
    def step_lines(
        installation: Reading, step: _Step, read: _Lines, stream: _Stream = "stdout", found: Details = run
    ) -> responses.Log:
        """Lines of a step's output: by default its last 10,000."""
        return _lines(_step_source(installation, found, step, stream), read)

    @router.get(step_path + "/download", name=f"download_{kind}_step_log", response_class=_Download)
    def step_bytes(
        installation: Reading,
        step: _Step,
        wanted: Range,
        stream: _Stream = "stdout",
        found: Details = run,
    ) -> _Download:
        """Exactly the bytes that a step wrote."""
        source = _step_source(installation, found, step, stream)
        return _download(source, found, f"{step}.{stream}.log", wanted)


_add_routes(RUN_PATH, "run", Depends(find_run))
_add_routes(CHILD_PATH, "child", Depends(find_child))


def _run_source(found: Details) -> Source:
    return Source.of(run_log(found.status).encode())


def _step_source(installation: Installation, found: Details, step: str, stream: str) -> Source:
    key = found.log_key(history.step_named(installation, found, step), stream)
    return Source(
        installation.logs.size(key), partial(installation.logs.read, key), installation.config.log_charset
    )


def _lines(source: Source, read: _Reader) -> responses.Log:
    lines, has_more = read(source)
    total, estimated = log_lines.count_lines(source)
    return {
        "content": b"\n".join(lines).decode(errors="replace"),
        "lineCount": len(lines),
        "totalLines": total,
        "hasMore": has_more,
        "isEstimate": estimated,
        "size": source.size,
    }


def _download(source: Source, found: Details, suffix: str, wanted: Range) -> _Download:
    return _Download(source, f"{found.attempt.dag}.{found.attempt.run_id}.{suffix}", wanted)
