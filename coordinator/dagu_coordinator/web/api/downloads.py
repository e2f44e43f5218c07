"""Answering with stored bytes, whole or from a range, as a file to save."""

import re
from dataclasses import dataclass
from itertools import chain, islice
from typing import Annotated
from urllib.parse import quote

from fastapi import Depends, Header, HTTPException
from fastapi.responses import StreamingResponse

from dagu_coordinator.operations.log_lines import Source


@dataclass
class _Range:
    header: Annotated[str, Header(alias="Range", description="Such as `bytes=1000-`.")] = ""
    if_version: Annotated[
        str, Header(alias="If-Range", description="An `ETag`. If it is not the file's, all of that is sent.")
    ] = ""


Range = Annotated[_Range, Depends()]


class Download(StreamingResponse):
    media_type = "application/octet-stream"

    def __init__(
        self,
        source: Source,
        name: str,
        wanted: Range,
        media_type: str | None = None,
        version: str = "",
        status_code: int = 200,
    ) -> None:
        """FastAPI reads the usual status from the last parameter's default."""
        tag = f'"{version}"' if version else ""
        part = _byte_range(wanted.header, source.size) if wanted.if_version in ("", tag) else None
        start, stop = part or (0, source.size)
        name = name.replace("/", "_")
        plain = re.sub(r"[^A-Za-z0-9_. -]", "_", name)  # curl reads only this one.
        headers = {
            "Content-Disposition": f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}",
            "Content-Length": str(stop - start),
            "Content-Security-Policy": "sandbox",  # Whatever it holds, it does not run as our page.
            "Accept-Ranges": "bytes",
            "X-Accel-Buffering": "no",  # Or nginx would copy up to a gigabyte of it to its own disk.
        }
        if tag:
            headers["ETag"] = tag
        if part:
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{source.size}"
        blocks = source.blocks(start, stop)
        first = list(islice(blocks, 1))  # While an outage can still be the answer.
        super().__init__(chain(first, blocks), 206 if part else status_code, headers, media_type)


def _byte_range(header: str, size: int) -> tuple[int, int] | None:
    """HTTP lets a server ignore a Range that it does not understand."""
    found = re.fullmatch(r"bytes=(?:([0-9]{1,18})-([0-9]{0,18})|-([0-9]{1,18}))", header)
    if not found:
        return None
    first, last, suffix = found.groups()
    start = int(first) if first else max(0, size - int(suffix))
    stop = min(int(last) + 1, size) if last else size
    if start >= stop:
        message = f"the range is outside the file, which has {size} bytes"
        raise HTTPException(416, message, {"Content-Range": f"bytes */{size}"})
    return start, stop
