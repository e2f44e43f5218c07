"""Dagu's routes for webhooks: the one that callers use, and those that manage it."""

import math
import time
from collections import defaultdict
from typing import Any, Literal

from fastapi import APIRouter, HTTPException, Request
from fastapi.concurrency import run_in_threadpool
from typing_extensions import TypedDict

from dagu_common.errors import UnauthenticatedError
from dagu_common.text import format_size
from dagu_coordinator.operations import acts, triggering, webhooks
from dagu_coordinator.store.webhooks import Webhook
from dagu_coordinator.web.api.bodies import Body
from dagu_coordinator.web.api.dependencies import File, FileName, PageSize, Reading, Running
from dagu_coordinator.web.login_throttle import Throttle

router = APIRouter(tags=["triggers"])
_PATH = "/dags/{fileName}/webhook"
_MAX_BYTES = 8 << 20  # A task must fit one message.
Details = dict[str, Any]


class Triggered(TypedDict):
    dagRunId: str
    dagName: str


class WebhookToken(TypedDict):
    webhook: Details
    token: str


class WebhookSecret(TypedDict):
    webhook: Details
    hmacSecret: str


class WebhookToggle(Body):
    enabled: bool


class WebhookSigning(Body):
    auth_mode: Literal["token_and_hmac", "hmac_only"]
    enforcement_mode: Literal["strict", "observe"] | None = None


class Limits:
    """Wrong credentials count against their address, and right ones against their webhook.

    Neither holds up the other. Senders share addresses, few of them try again, and no token can be guessed.
    """

    def __init__(self, per_minute: int) -> None:
        self.guesses, self.calls = Throttle(), Throttle(per_minute, 60 / per_minute)


@router.post("/webhooks/{fileName}", openapi_extra={"security": [{"bearer": []}]})
async def trigger_webhook(installation: Running, file_name: FileName, request: Request) -> Triggered:
    """Queue a run with the body as its payload. The token is the webhook's own."""
    limits, address, now = request.app.state.webhook_limits, acts.actor().origin, time.monotonic()
    headers = defaultdict(list)
    for name, value in request.headers.items():
        headers[name].append(value)
    try:
        file, webhook = await run_in_threadpool(triggering.find, installation, file_name)
        body = await _body(request, min(installation.config.webhook_size, _MAX_BYTES))
        triggering.authenticate(webhook, headers, body)
    except UnauthenticatedError:
        _wait_for(limits.guesses.wait(address, now), "too many calls with wrong credentials")
        limits.guesses.count(address, now)
        raise
    _wait_for(limits.calls.wait(webhook.id, now), "this webhook is past webhooks.max_per_minute")
    limits.calls.count(webhook.id, now)
    fired = await run_in_threadpool(triggering.receive, installation, file, headers, body)
    return {"dagRunId": fired.run_id, "dagName": fired.dag}


@router.get("/dags/{fileName}/triggers")
def get_triggers(installation: Reading, file: File, limit: PageSize = 50) -> Details:
    """What starts it and what it starts, with its latest `firings` and what became of each."""
    return triggering.record_of(triggering.show(installation, file, limit))


@router.get("/webhooks")
def list_webhooks(installation: Reading) -> dict[str, list[Details]]:
    """Under `webhooks`."""
    return {"webhooks": list(map(webhooks.record_of, webhooks.every(installation)))}


@router.get(_PATH)
def get_webhook(installation: Reading, file: File) -> Details:
    return webhooks.record_of(webhooks.get(installation, file))


@router.post(_PATH, status_code=201)
def create_webhook(installation: Running, file: File) -> WebhookToken:
    """The token is shown only now."""
    return _with_token(*webhooks.create(installation, file))


@router.delete(_PATH, status_code=204)
def delete_webhook(installation: Running, file: File) -> None:
    webhooks.delete(installation, file)


@router.post(f"{_PATH}/regenerate")
def regenerate_webhook(installation: Running, file: File) -> WebhookToken:
    return _with_token(*webhooks.regenerate(installation, file))


@router.post(f"{_PATH}/toggle")
def toggle_webhook(installation: Running, file: File, body: WebhookToggle) -> Details:
    return webhooks.record_of(webhooks.switch(installation, file, body.enabled))


@router.post(f"{_PATH}/hmac/enable")
def enable_hmac(installation: Running, file: File, body: WebhookSigning) -> WebhookSecret:
    return _with_secret(
        webhooks.sign(installation, file, body.auth_mode, body.enforcement_mode or "strict", new_secret=True)
    )


@router.post(f"{_PATH}/hmac/configure")
def configure_hmac(installation: Running, file: File, body: WebhookSigning) -> Details:
    return webhooks.record_of(
        webhooks.sign(installation, file, body.auth_mode, body.enforcement_mode or "", new_secret=False)
    )


@router.post(f"{_PATH}/hmac/regenerate")
def regenerate_hmac(installation: Running, file: File) -> WebhookSecret:
    return _with_secret(webhooks.sign(installation, file, "", "", new_secret=True))


@router.post(f"{_PATH}/hmac/disable")
def disable_hmac(installation: Running, file: File) -> Details:
    return webhooks.record_of(webhooks.stop_signing(installation, file))


async def _body(request: Request, limit: int) -> bytes:
    body = bytearray()
    async for piece in request.stream():
        body += piece
        if len(body) > limit:
            raise HTTPException(
                413, f"the body is larger than webhooks.max_payload_size, {format_size(limit)}"
            )
    return bytes(body)


def _wait_for(seconds: float, reason: str) -> None:
    if wait := math.ceil(seconds):
        raise HTTPException(429, f"{reason}; try again in {wait}s", {"Retry-After": str(wait)})


def _with_token(webhook: Webhook, token: str) -> WebhookToken:
    return {"webhook": webhooks.record_of(webhook), "token": token}


def _with_secret(webhook: Webhook) -> WebhookSecret:
    return {"webhook": webhooks.record_of(webhook), "hmacSecret": webhook.hmac_secret}
