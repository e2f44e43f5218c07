"""Every refusal as Dagu's `{code, message}`."""

import json
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from dagu_common.errors import (
    ConflictError,
    DaguError,
    DeniedError,
    InvalidError,
    NotFoundError,
    UnauthenticatedError,
    UnavailableError,
)
from dagu_common.text import shorten

_STATUSES = {
    InvalidError: 400,
    UnauthenticatedError: 401,
    DeniedError: 403,
    NotFoundError: 404,
    ConflictError: 409,
    UnavailableError: 503,
}
_CODES = {
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    409: "conflict",
    413: "payload_too_large",
    429: "rate_limited",
    500: "internal_error",
    503: "unavailable",
}


def refusal(status: int, message: str, headers: Mapping[str, str] | None = None, code: str = "") -> Response:
    body = json.dumps({"code": code or _CODES.get(status, "bad_request"), "message": message})
    return Response(body, status, headers, "application/json")


def add_error_handlers(app: FastAPI) -> None:
    for kind in (DaguError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, answer)


async def answer(request: Request, error: Exception) -> Response:
    match error:
        case RequestValidationError():
            return refusal(400, "; ".join(map(_describe, error.errors()[:10])))
        case HTTPException(status_code=404 | 405):
            message = f"there is no route {request.method} {shorten(request.scope['path'], 200)}"
            return refusal(error.status_code, message, error.headers)
        case HTTPException():
            return refusal(error.status_code, error.detail, error.headers)
        case ConflictError():
            return refusal(409, str(error), code=error.code)
        case DaguError():
            status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 500)
            return refusal(status, str(error), {"Retry-After": "5"} if status == 503 else None)
    return refusal(500, "an unexpected error occurred; the server's log has the details")


def _describe(problem: Mapping[str, Any]) -> str:
    if problem["type"] == "json_invalid":
        return f"the body is not valid JSON: {problem['ctx']['error']}"
    if isinstance(problem.get("input"), bytes):
        return "send the body as JSON, with Content-Type: application/json"
    if problem["loc"] == ("query", "cursor"):
        return "cursor: it must be the nextCursor of an earlier answer"
    field = ".".join(map(str, problem["loc"][1:])) or "the body"
    reason = "unknown field" if problem["type"] == "extra_forbidden" else problem["msg"]
    reason = reason.removeprefix("Value error, ")
    return shorten(f"{field}: {reason[:1].lower()}{reason[1:]}", 500)
