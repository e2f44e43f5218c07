"""`http.request`: one request, whose response goes to stdout or to a file.

Errors name the host and never the whole URL, where escaping would hide a secret from the masks.
"""

import asyncio
import json
import os
import re
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from contextlib import AsyncExitStack, aclosing
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, Self
from urllib.parse import urlencode

from pydantic import model_validator

from dagu_common import VERSION
from dagu_common.json_text import as_text, to_json
from dagu_common.text import from_bytes, to_bytes
from dagu_common.workflow.fields import Filled, Node, Seconds, Texts, listed, matching, shaped
from dagu_common.yamltree import typed
from dagu_worker.errors import StepError
from dagu_worker.file_access import open_regular
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.step_thread import StepThread
from dagu_worker.steps.tls_client import client_context, root_cause
from dagu_worker.steps.user_files import Draft, absolute

if TYPE_CHECKING:
    import httpx

_CONNECT_SECONDS = 30
_MAX_REDIRECTS = 10
_MAX_JSON_BYTES = 16 << 20
_URL_ENCODED = "application/x-www-form-urlencoded"
_CREDENTIALS = ("authorization", "proxy-authorization", "cookie", "set-cookie")

Token = Annotated[str, matching(re.compile(r"[\w!#%&'*+.^`|~-]+", re.ASCII), "be one word")]


def _body(value: Any) -> Any:
    return typed(value) if isinstance(value, dict | list) else value


class Options(Node):
    renames = {"skip_tlsverify": "skip_tls_verify", "query_params": "query"}

    url: Filled
    """An `http://` or `https://` URL."""
    method: Token = "GET"
    """The method."""
    headers: dict[Token, str] = {}
    """A map. A value with a line break inside it fails the step."""
    query: dict[str, Texts] = {}
    """A map, escaped and added to the URL's own query. A list repeats its key."""
    body: Annotated[Any, shaped(_body, str | dict[str, Any] | list[Any])] = None
    """Text, sent as it is; or a map or list, sent as JSON. In a map, inserted values are escaped and stay
    strings. With `Content-Type: application/x-www-form-urlencoded`, a map is sent in that form, and a list in
    it repeats its key."""
    form: dict[str, str] = {}
    """Text fields of a multipart upload. It excludes `body` and a `Content-Type` header."""
    files: dict[str, Filled] = {}
    """File paths of a multipart upload, by field. The same holds as for `form`."""
    timeout: Seconds = 0
    """Seconds for the whole exchange. Without it, only connecting is limited, to 30 seconds."""
    silent: bool = False
    """Print only the body of a successful response. Otherwise the status and headers come first."""
    debug: bool = False
    """Print both sides' headers on stderr, with `Authorization` and cookies hidden."""
    format: Annotated[str, matching(re.compile("json|text"), "be json or text")] = "text"
    """`json` prints one object with `status_code`, `headers` and `body`. A successful body must be JSON, of
    16 MiB at most; its fractions keep 15 to 17 digits."""
    output: str = ""
    """Write a successful body to this file, which is replaced whole or not at all and keeps its mode. A
    device or a pipe is refused."""
    skip_tls_verify: bool = False
    """Accept any certificate."""

    @classmethod
    def longhand(cls, value: Any) -> Any:
        """Older files say `json: true`."""
        if not isinstance(value, dict) or "json" not in value:
            return value
        rest = {key: each for key, each in value.items() if key != "json"}
        return {"format": "json" if str(value["json"]).lower() == "true" else "text", **rest}

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.form or self.files:
            if self.body:
                raise ValueError('"body" cannot be used with "form" or "files"')
            if self.is_url_encoded:
                raise ValueError('"form" and "files" are multipart; put URL-encoded fields in a "body" map')
            if "content-type" in map(str.lower, self.headers):
                raise ValueError('leave out the Content-Type header: "form" and "files" set their own')
        if self.is_url_encoded and isinstance(self.body, dict | list):
            _fields(self.body)
        return self

    @property
    def is_url_encoded(self) -> bool:
        kinds = (value for name, value in self.headers.items() if name.lower() == "content-type")
        return any(kind.partition(";")[0].strip().lower() == _URL_ENCODED for kind in kinds)


def _fields(body: Any) -> list[tuple[str, str]]:
    """Servers agree on no way to spell anything nested."""
    if not isinstance(body, dict):
        raise ValueError('a URL-encoded "body" must be a map or text')
    fields = [(name, item) for name, value in body.items() for item in listed(value)]
    for name, item in fields:
        if isinstance(item, dict | list):
            raise ValueError(f'"{name}" in a URL-encoded "body" must be text or a list of texts')
    return [(name, "" if item is None else as_text(item)) for name, item in fields]


class _Upload:
    """A body that is read from files, off the event loop. A redirect can read it again."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = chunks

    async def __aiter__(self) -> AsyncIterator[bytes]:
        chunks = iter(self._chunks)
        while (chunk := await asyncio.to_thread(lambda: next(chunks, None))) is not None:
            yield chunk


@action("http.request", classic=True)
async def run(context: StepContext, options: Options) -> None:
    """Make an [HTTP request](http-and-mail.md#http-requests), and print or save the response."""
    files: list[BinaryIO] = []
    try:
        # Even importing httpx takes long enough to delay heartbeats.
        client, request = await asyncio.to_thread(_prepare, context, options, files)
        async with client:
            await _exchange(context, options, client, request)
    finally:
        for file in files:
            file.close()


def _prepare(
    context: StepContext, options: Options, files: list[BinaryIO]
) -> tuple["httpx.AsyncClient", "httpx.Request"]:
    import anyio.lowlevel  # noqa: F401 - httpx would import it later, on the event loop
    import httpx

    from dagu_worker.steps.http.proxy_transport import ProxyTransport

    url, headers = _url(options), httpx.Headers({"User-Agent": f"dagu-py/{VERSION}", "Accept": "*/*"})
    content: bytes | _Upload | None = None
    if options.form or options.files:
        parts: list[Any] = [(name, (None, to_bytes(text))) for name, text in options.form.items()]
        for name, path in options.files.items():
            files.append(open_regular(absolute(context, path, "files"), "upload"))
            parts.append((name, (os.path.basename(path), files[-1])))
        multipart = httpx.Request("POST", url, files=parts)
        assert isinstance(multipart.stream, httpx.SyncByteStream)
        headers.update({name: multipart.headers[name] for name in ("Content-Type", "Content-Length")})
        content = _Upload(multipart.stream)
    elif isinstance(options.body, str):
        content = to_bytes(options.body)
    elif options.body is not None and options.is_url_encoded:
        content = urlencode(_fields(options.body), errors="surrogateescape").encode()
    elif options.body is not None:
        content, headers["Content-Type"] = to_bytes(to_json(options.body)), "application/json"
    headers.update([_header(name, value) for name, value in options.headers.items()])
    tls = client_context("http", verify=not options.skip_tls_verify)
    client = httpx.AsyncClient(
        transport=ProxyTransport(context.environment.host.environ, tls),
        follow_redirects=True,
        max_redirects=_MAX_REDIRECTS,
        event_hooks={"request": [_check_redirect]},
    )
    limits = {"timeout": httpx.Timeout(None, connect=_CONNECT_SECONDS).as_dict()}
    return client, httpx.Request(options.method, url, headers=headers, content=content, extensions=limits)


def _url(options: Options) -> "httpx.URL":
    import httpx

    try:
        url = httpx.URL(options.url.strip())
        usable = _is_usable(url)
    except (httpx.InvalidURL, ValueError):
        usable = False
    if not usable:
        raise StepError(f'"{options.url}" is not an http:// or https:// URL')
    added = urlencode(options.query, doseq=True, errors="surrogateescape").encode()
    return url.copy_with(query=b"&".join(filter(None, (url.query, added)))) if added else url


def _is_usable(url: "httpx.URL") -> bool:
    return url.scheme in ("http", "https") and bool(url.host) and 0 <= (url.port or 0) < 65536


async def _check_redirect(request: "httpx.Request") -> None:
    if not _is_usable(request.url):
        raise StepError("the server redirected to something that is not an http:// or https:// URL")


def _header(name: str, value: str) -> tuple[bytes, bytes]:
    value = value.strip()  # A secret read from a file usually ends in a newline.
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value):
        raise StepError(f"the {name} header holds a line break or another control character")
    return name.encode(), to_bytes(value)


async def _exchange(
    context: StepContext, options: Options, client: "httpx.AsyncClient", request: "httpx.Request"
) -> None:
    import h11
    import httpx

    host = request.url.netloc.decode()
    if options.debug:
        _trace(context, ">", f"{request.method} {options.url}", request.headers)
    try:
        async with asyncio.timeout(options.timeout or None), AsyncExitStack() as stack:
            response = await stack.enter_async_context(aclosing(await client.send(request, stream=True)))
            if options.debug:
                _trace(context, "<", _status(response), response.headers)
            await _deliver(context, options, response)
    except TimeoutError:
        raise StepError(f"the request to {host} timed out after {options.timeout:g}s") from None
    except httpx.ConnectTimeout:
        raise StepError(f"cannot connect to {host} within {_CONNECT_SECONDS}s") from None
    except (httpx.HTTPError, httpx.InvalidURL, h11.ProtocolError, OSError) as error:
        raise StepError(f"the request to {host} failed: {root_cause(error)}") from None
    if not response.is_success:
        raise StepError(f"{host} answered {_status(response)}")


async def _deliver(context: StepContext, options: Options, response: "httpx.Response") -> None:
    verbose = not (options.silent and response.is_success)
    to_file = bool(options.output and response.is_success)
    document: dict[str, Any] = {}
    if verbose and options.format == "json":
        document.update(status_code=response.status_code, headers=_joined(response.headers))
    elif verbose:
        lines = [_status(response), *(f"{name}: {text}" for name, text in _joined(response.headers).items())]
        context.stdout.print("\n".join(lines))
    async with aclosing(_body_of(context, response)) as chunks:
        if to_file:
            await _download(chunks, absolute(context, options.output, "output"))
        elif options.format == "json":
            document["body"] = await _read_json(chunks, strict=response.is_success)
        else:
            async for chunk in chunks:
                context.stdout.write(chunk)
    if document:
        text = await asyncio.to_thread(json.dumps, document, indent=2, ensure_ascii=False)
        context.stdout.write(f"{text}\n".encode(errors="backslashreplace"))  # Half a pair stays an escape.


async def _body_of(context: StepContext, response: "httpx.Response") -> AsyncGenerator[bytes, None]:
    """The body in pieces. It becomes an output only if the file refers to it, since outputs are stored."""
    definition, limit = context.run.task.definition, context.run.dag.max_output_size
    wanted = f"{context.step.id}.outputs.body" in definition.source + definition.base
    kept = bytearray() if context.step.id and wanted and response.is_success else None
    async for chunk in response.aiter_bytes():
        if kept is not None:
            kept += chunk
            if len(kept) > limit:
                raise StepError(f"the response is larger than max_output_size ({limit} bytes)")
        yield chunk
    if kept is not None:
        context.publish("body", from_bytes(bytes(kept)))


async def _read_json(chunks: AsyncIterator[bytes], *, strict: bool) -> Any:
    """An error page is rarely JSON, and is worth more as text than a complaint about its form."""
    data = bytearray()
    async for chunk in chunks:
        data += chunk
        if len(data) > _MAX_JSON_BYTES:
            raise StepError('the response is larger than 16 MiB: use "output" instead of "format: json"')
    try:
        return await asyncio.to_thread(json.loads, data) if data else None
    except (ValueError, RecursionError) as error:
        if strict:
            raise StepError(f"the response is not valid JSON: {error}") from None
        return data.decode(errors="replace")


async def _download(chunks: AsyncIterator[bytes], path: str) -> None:
    with StepThread() as thread:
        async with Draft(path, thread).writing() as draft:
            async for chunk in chunks:
                await draft.write(chunk)
            await draft.sync()


def _status(response: "httpx.Response") -> str:
    return f"{response.status_code} {response.reason_phrase}".strip()


def _joined(headers: "httpx.Headers") -> dict[str, str]:
    return {name.title(): text for name, text in headers.items()}


def _trace(context: StepContext, arrow: str, first_line: str, headers: "httpx.Headers") -> None:
    context.stderr.print(f"{arrow} {re.sub(r'//[^/]*@', '//', first_line, count=1)}")
    for name, text in _joined(headers).items():
        context.stderr.print(f"{arrow} {name}: {'(hidden)' if name.lower() in _CREDENTIALS else text}")
