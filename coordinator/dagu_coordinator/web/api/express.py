"""A short way to the enqueue route, since the framework's routing and injection cost more than its work.

It calls the very function that the framework would, and hands over any request that is not plainly sound,
so the two ways cannot answer differently.
"""

import json
import re

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dagu_common.errors import DaguError
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.web.api import bodies, launch
from dagu_coordinator.web.errors import answer

_ROUTE = re.compile(r"/dags/([^/]+)/enqueue")
_JSON = (b"content-type", b"application/json")


class Express:
    def __init__(self, api: ASGIApp, installation: Installation) -> None:
        self._api, self._installation = api, installation

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        found = scope["method"] == "POST" and _ROUTE.fullmatch(scope["path"], len(scope["root_path"]))
        if not found or not self._installation.config.run_dags or _JSON not in scope["headers"]:
            await self._api(scope, receive, send)
            return
        unread: list[Message] = []

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        response: Response | None = None
        try:
            first = await receive()
            unread.append(first)
            if body := _whole_body(first):
                response = JSONResponse(await launch.enqueue(self._installation, found[1], body))
        except (DaguError, HTTPException) as error:
            response = await answer(Request(scope), error)
        respond = response or self._api
        await respond(scope, receive_again, send)


def _whole_body(message: Message) -> bodies.Enqueue | None:
    if message.get("more_body"):
        return None
    try:
        return bodies.Enqueue.model_validate(json.loads(message.get("body", b"")))
    except (ValueError, RecursionError):
        return None
