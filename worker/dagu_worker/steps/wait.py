"""`wait.*`: waiting for a time, a file or a server. Only the step's timeout, or a stop, gives up."""

import asyncio
import os
import re
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, Field

from dagu_common import VERSION, clock
from dagu_common.json_text import to_json
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import to_bytes
from dagu_common.workflow.fields import Duration, Filled, Node, matching, shaped
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained
from dagu_worker.link import lease
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.http.request import Token
from dagu_worker.steps.step_thread import StepThread
from dagu_worker.steps.tls_client import client_context, root_cause
from dagu_worker.steps.user_files import absolute

if TYPE_CHECKING:
    import httpx

# The loop's timers stand still while the machine sleeps, so a clock is read again this often.
_NAP = clock.SECOND


def _instant(value: Any) -> int:
    if not isinstance(value, str):
        raise ValueError("expected a time such as 2026-03-12T14:00:00Z")
    return clock.parse_instant(value)


def _length(value: Any) -> int:
    """An empty value is more likely a missing one than a wish not to wait."""
    if not isinstance(value, str):
        raise ValueError("expected a duration such as 90s, 15m or 6h")
    return clock.parse_duration(value)


def _positive(duration: int) -> int:
    if not duration:
        raise ValueError("it must be at least 1ms")
    return duration


Interval = Annotated[Duration, AfterValidator(_positive), Field(validate_default=True)]


class DurationOptions(Node):
    duration: Annotated[int, shaped(_length, str)]
    """Such as `500ms`, `30s` or `1h30m`."""


class UntilOptions(Node):
    until: Annotated[int, shaped(_instant, str)]
    """An RFC 3339 time, with `Z` or an offset. One in the past ends the step at once."""


class Polling(Node):
    poll_interval: Interval = "1s"  # type: ignore[assignment]
    """The pause after each look."""


class FileOptions(Polling):
    path: Filled
    """A file or folder. A link counts as what it leads to."""
    state: Literal["exists", "missing"] = "exists"
    """`exists` or `missing`."""


class HttpOptions(Polling):
    url: Annotated[str, matching(re.compile(r"(?is)\s*https?://.+"), "be an http:// or https:// URL")]
    """An `http://` or `https://` URL."""
    method: Token = "GET"
    """The method."""
    status: Annotated[int, Field(ge=100, le=599)] = 200
    """The status to wait for. Redirects are followed, unless it is itself one of 3xx."""
    headers: dict[Token, str] = {}
    """A map."""
    body: str = ""
    """Text, sent as it is."""
    request_timeout: Interval = "10s"  # type: ignore[assignment]
    """How long each request may take."""
    skip_tls_verify: bool = False
    """Accept any certificate."""


def end_of(options: DurationOptions | UntilOptions, started_at: int) -> int:
    """The instant at which a wait that began at `started_at` is over."""
    if isinstance(options, DurationOptions):
        return started_at + options.duration
    return max(started_at, options.until)


async def sleep_until(end: int, now: Callable[[], int]) -> None:
    while (left := end - now()) > 0:
        await asyncio.sleep(min(left, _NAP) / clock.SECOND)


def _steady_now() -> int:
    """It counts the machine's sleep, and nobody can set it."""
    return int(lease.now() * clock.SECOND)


async def _waited_without_worker(context: StepContext, options: DurationOptions | UntilOptions) -> bool:
    """A step's timeout, and what it holds, last only as long as its attempt."""
    pauses, step, now = context.pauses, context.step, clock.now()
    end = pauses.resumed.until if pauses.resumed else end_of(options, now)
    is_long = pauses.frees_worker(end - now, by_default=True) and not (step.timeout_sec or step.is_limited)
    if is_durable := bool(pauses.resumed) or is_long:
        await pauses.until(pb.Wait.TIME, end)
    return is_durable


@action("wait.duration")
async def duration(context: StepContext, options: DurationOptions) -> None:
    """[Wait](file-actions.md#waits) for a length of time."""
    if not await _waited_without_worker(context, options):
        await sleep_until(end_of(options, _steady_now()), _steady_now)
    context.stdout.print(
        to_json({"operation": "duration", "duration": clock.format_duration(options.duration)})
    )


@action("wait.until")
async def until(context: StepContext, options: UntilOptions) -> None:
    """[Wait](file-actions.md#waits) until a time, by the worker's clock."""
    if not await _waited_without_worker(context, options):
        await sleep_until(end_of(options, 0), clock.now)  # With no start, a clock set back cannot prolong it.
    context.stdout.print(to_json({"operation": "until", "until": clock.rfc3339(options.until)}))


@action("wait.file")
async def file(context: StepContext, options: FileOptions) -> None:
    """[Wait](file-actions.md#waits) until a path exists, or is gone."""
    path = absolute(context, options.path, "path")

    def obstacle() -> str:
        with explained(path, "look at"), suppress(FileNotFoundError, NotADirectoryError):
            os.stat(path)
            return "" if options.state == "exists" else f"{path} still exists"
        return "" if options.state == "missing" else f"{path} does not exist"

    with StepThread() as thread:
        polls = await _poll(context, options, lambda: thread.call(obstacle))
    context.stdout.print(to_json({"operation": "file", "path": path, "state": options.state, "polls": polls}))


@action("wait.http")
async def http(context: StepContext, options: HttpOptions) -> None:
    """[Wait](file-actions.md#waits) until a URL answers with a status."""
    client, request = await asyncio.to_thread(_prepare, context, options)  # Importing httpx is slow.
    async with client:
        polls = await _poll(context, options, lambda: _ask(client, request, options))
    context.stdout.print(to_json({"operation": "http", "status": options.status, "polls": polls}))


async def _poll(context: StepContext, options: Polling, obstacle: Callable[[], Awaitable[str]]) -> int:
    """Each new obstacle is logged, so that a step that timed out shows why."""
    polls, last = 1, ""
    while found := await obstacle():
        if found != last:
            context.stderr.print(f"Waiting: {found}")
        polls, last = polls + 1, found
        await sleep_until(_steady_now() + options.poll_interval, _steady_now)
    return polls


def _prepare(context: StepContext, options: HttpOptions) -> tuple["httpx.AsyncClient", "httpx.Request"]:
    import anyio.lowlevel  # noqa: F401 - httpx would import it later, on the event loop
    import httpx

    from dagu_worker.steps.http.proxy_transport import ProxyTransport

    async def check_port(request: httpx.Request) -> None:
        if not 0 <= (request.url.port or 0) < 65536:
            raise httpx.InvalidURL("it redirected to a port that cannot exist")

    headers = httpx.Headers({"User-Agent": f"dagu-py/{VERSION}", "Accept": "*/*"})
    for name, value in options.headers.items():
        if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value.strip()):
            raise StepError(f"the {name} header holds a line break or another control character")
        headers.update([(name.encode(), to_bytes(value.strip()))])
    with suppress(httpx.InvalidURL, ValueError):
        request = httpx.Request(
            options.method, options.url.strip(), headers=headers, content=to_bytes(options.body)
        )
        if request.url.host and 0 <= (request.url.port or 0) < 65536:
            tls = client_context("http", verify=not options.skip_tls_verify)
            return httpx.AsyncClient(
                transport=ProxyTransport(context.environment.host.environ, tls),
                follow_redirects=options.status // 100 != 3,
                max_redirects=10,
                timeout=None,
                event_hooks={"request": [check_port]},
            ), request
    raise StepError(f'"{options.url}" is not an http:// or https:// URL')


async def _ask(client: "httpx.AsyncClient", request: "httpx.Request", options: HttpOptions) -> str:
    """It names the host and never the URL, where escaping would hide a secret from the masks."""
    import h11
    import httpx

    host = request.url.netloc.decode()
    try:
        async with asyncio.timeout(options.request_timeout / clock.SECOND):
            async with aclosing(await client.send(request, stream=True)) as response:
                status = response.status_code
    except TimeoutError:
        return f"{host} did not answer within {clock.format_duration(options.request_timeout)}"
    except (httpx.HTTPError, httpx.InvalidURL, h11.ProtocolError, OSError) as error:
        return f"the request to {host} failed: {root_cause(error)}"
    return "" if status == options.status else f"{host} answered {status}, not {options.status}"
