"""The style sheets, scripts and icon. A URL carries its file's hash, so browsers may keep it."""

import hashlib
from functools import cache
from pathlib import Path

from fastapi import Response

from dagu_common.errors import NotFoundError

_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@cache
def _files() -> dict[str, bytes]:
    folder = Path(__file__).with_name("static")
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix in _TYPES}


@cache
def version(name: str) -> str:
    return hashlib.sha256(_files()[name]).hexdigest()[:10]


def serve(name: str) -> Response:
    if name not in _files():
        raise NotFoundError("there is no such file")
    headers = {"Cache-Control": "private, max-age=31536000, immutable"}
    return Response(_files()[name], media_type=_TYPES[Path(name).suffix], headers=headers)
