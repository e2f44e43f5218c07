"""`s3.upload`, `s3.download`, `s3.list` and `s3.delete`. Each prints its result as JSON."""

import asyncio
import base64
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

from dagu_common.json_text import to_json
from dagu_common.s3 import S3Error
from dagu_common.text import to_bytes
from dagu_worker.errors import StepError
from dagu_worker.file_access import open_regular
from dagu_worker.steps.action import StepContext, action
from dagu_worker.steps.s3.client import Client, connected
from dagu_worker.steps.s3.options import Delete, Download, Listing, Upload
from dagu_worker.steps.s3.upload import Transfer
from dagu_worker.steps.step_thread import StepThread
from dagu_worker.steps.user_files import Draft, absolute

_CHUNK_BYTES = 4 << 20
_NO_BATCHES = (400, 405, 501)  # How a service says that it takes no list of keys, or not this one.


class _Result:
    """Printed as it is made, since a list in it can be of any length. `success` comes last."""

    def __init__(self, context: StepContext, operation: str, bucket: str, *, quiet: bool = False) -> None:
        self._stdout, self._quiet, self._started = context.stdout, quiet, time.monotonic()
        self._waiting: dict[str, Any] = {"operation": operation, "bucket": bucket}
        self._is_open, self.count = False, 0

    def add(self, **fields: Any) -> None:
        self._waiting.update(fields)

    def extend(self, key: str, items: Sequence[Any]) -> None:
        """Add to the result's one list."""
        if not self._is_open:
            self._write(to_json({**self._waiting, key: []}).removesuffix("]}"))
            self._waiting, self._is_open = {}, True
        self._write("," * bool(self.count and items) + to_json(items)[1:-1])
        self.count += len(items)

    def end(self, **fields: Any) -> None:
        duration = f"{(time.monotonic() - self._started) * 1000:.0f}ms"
        rest = to_json({**self._waiting, **fields, "success": True, "duration": duration})
        self._write(f"],{rest[1:]}\n" if self._is_open else f"{rest}\n")

    def _write(self, text: str) -> None:
        if not self._quiet:
            self._stdout.write(to_bytes(text))


@action("s3.upload", extra="s3")
async def upload(context: StepContext, options: Upload) -> None:
    """Upload a file to [S3](git-s3-redis.md#s3)."""
    result, key = _Result(context, "upload", options.bucket), options.key
    path = absolute(context, options.source, "source")
    attributes = await asyncio.to_thread(_attributes, options)
    with await asyncio.to_thread(open_regular, path, "upload") as file:
        async with connected(context, options) as client:
            transfer = Transfer(client, file, key, context.run.warn)
            etag = await transfer.send(**attributes)
    result.add(key=key, uri=client.uri(key), etag=etag.strip('"'), size=transfer.size)
    result.end(contentType=attributes["ContentType"], storageClass=options.storage_class or "STANDARD")


def _attributes(options: Upload) -> dict[str, Any]:
    import mimetypes

    guessed, compression = mimetypes.guess_type(f"/{options.source}")
    if compression:  # The guess is about what is inside.
        guessed = "application/gzip" if compression == "gzip" else None
    attributes = {
        "ContentType": options.content_type or guessed or "application/octet-stream",
        "StorageClass": options.storage_class,
        "Metadata": {name: _for_a_header(text) for name, text in options.metadata.items()},
        "Tagging": urlencode(options.tags, quote_via=quote, errors="surrogateescape"),
    }
    return {name: value for name, value in attributes.items() if value}


def _for_a_header(text: str) -> str:
    if text.isascii() and text.isprintable():
        return text.strip()
    return f"=?UTF-8?B?{base64.b64encode(to_bytes(text)).decode()}?="


@action("s3.download", extra="s3")
async def download(context: StepContext, options: Download) -> None:
    """Download an object from [S3](git-s3-redis.md#s3) to a file."""
    result, key = _Result(context, "download", options.bucket), options.key
    path, size = absolute(context, options.destination, "destination"), 0
    async with connected(context, options) as client:
        doing = f"download {client.uri(key)}"
        answer = await client.call(doing, "get_object", Key=key)
        body = answer["Body"]
        try:
            with StepThread() as thread:
                async with Draft(path, thread).writing() as draft:
                    while chunk := await client.blocking(doing, partial(body.read, _CHUNK_BYTES)):
                        await draft.write(chunk)
                        size += len(chunk)
                    await draft.sync()
        finally:
            client.blocking(doing, body.close)  # Not awaited: it waits for a read that a stop cut into.
    result.add(key=key, uri=client.uri(key), destination=path, size=size)
    result.end(contentType=answer.get("ContentType", ""), etag=answer.get("ETag", "").strip('"'))


@action("s3.list", extra="s3")
async def list_objects(context: StepContext, options: Listing) -> None:
    """List the objects in an [S3](git-s3-redis.md#s3) bucket."""
    result = _Result(context, "list", options.bucket, quiet=options.output_format == "jsonl")
    result.add(prefix=options.prefix)
    delimiter, is_truncated = options.delimiter or ("" if options.recursive else "/"), False
    async with connected(context, options) as client:
        async for page in client.pages(options.prefix, delimiter):
            entries = sorted(_entries(page), key=lambda entry: entry["key"])
            wanted = entries[: options.max_keys - result.count] if options.max_keys else entries
            result.extend("objects", wanted)
            if options.output_format == "jsonl":
                context.stdout.write(to_bytes("".join(f"{to_json(entry)}\n" for entry in wanted)))
            if is_truncated := len(wanted) < len(entries):
                break
    result.end(totalCount=result.count, isTruncated=is_truncated)


def _entries(page: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for each in page.get("Contents", ()):
        yield {
            "key": each["Key"],
            "size": each["Size"],
            "lastModified": time.strftime("%Y-%m-%dT%H:%M:%SZ", each["LastModified"].utctimetuple()),
            "etag": each.get("ETag", "").strip('"'),
            "storageClass": each.get("StorageClass", "STANDARD"),
        }
    for each in page.get("CommonPrefixes", ()):
        yield {"key": each["Prefix"], "size": 0, "isPrefix": True}


@action("s3.delete", extra="s3")
async def delete(context: StepContext, options: Delete) -> None:
    """Delete one object from [S3](git-s3-redis.md#s3), or all that have a prefix."""
    result = _Result(context, "delete", options.bucket, quiet=options.quiet)
    async with connected(context, options) as client:
        if options.key:
            await _delete_each(client, [options.key])
            result.add(key=options.key)
            result.extend("deletedKeys", [options.key])
        elif options.prefix:
            result.add(prefix=options.prefix)
            async for page in client.pages(options.prefix):
                if keys := [each["Key"] for each in page.get("Contents", ())]:
                    await _delete_together(client, options.prefix, keys)
                result.extend("deletedKeys", keys)
    result.end(deletedCount=result.count)


async def _delete_each(client: Client, keys: Iterable[str]) -> None:
    for key in keys:
        await client.call(f"delete {client.uri(key)}", "delete_object", Key=key)


async def _delete_together(client: Client, prefix: str, keys: Sequence[str]) -> None:
    asked = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
    try:
        answer = await client.call(f"delete under {client.uri(prefix)}", "delete_objects", Delete=asked)
    except S3Error as error:
        if error.status not in _NO_BATCHES:
            raise
        await _delete_each(client, keys)
        return
    if refused := answer.get("Errors"):
        first, others = refused[0], f" and {len(refused) - 1} more" * (len(refused) > 1)
        subject = client.uri(first.get("Key", "")) + others
        raise StepError(f"cannot delete {subject}: the service answered {first.get('Code')}")
