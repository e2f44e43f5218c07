"""Sending a file as one object. It is read as it is sent, so memory does not grow with its size."""

import asyncio
import io
import os
from collections.abc import Callable
from typing import Any, BinaryIO

from dagu_common.s3 import S3Error
from dagu_worker.steps.s3.client import Client, StoppedError

_PART_BYTES = 16 << 20
_MAX_PARTS = 10_000  # The protocol's limit. A larger file gets larger parts.
_PARTS_AT_ONCE = 4
_TIDY_SECONDS = 5


class _Range(io.RawIOBase):
    """Some of a file, as a request's body. Several can be read at once."""

    def __init__(self, client: Client, file: BinaryIO, start: int, size: int) -> None:
        self._stopped, self._file, self._start, self._size = client.stopped, file, start, size
        self._at = 0

    def __len__(self) -> int:
        return self._size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int | None = -1) -> bytes:
        if self._stopped.is_set():
            raise StoppedError
        left = self._size - self._at
        wanted = left if size is None or size < 0 else min(size, left)
        data = os.pread(self._file.fileno(), wanted, self._start + self._at)
        if wanted and not data:
            raise ValueError("the file got shorter while it was read")
        self._at += len(data)
        return data


class Transfer:
    def __init__(self, client: Client, file: BinaryIO, key: str, warn: Callable[[str], None]) -> None:
        self._client, self._file, self._key, self._warn = client, file, key, warn
        self.size = os.fstat(file.fileno()).st_size
        self._requests: set[asyncio.Future[dict[str, Any]]] = set()  # Those under way.

    async def send(self, **attributes: Any) -> str:
        """Returns the object's ETag."""
        if self.size <= _PART_BYTES:
            body = _Range(self._client, self._file, 0, self.size)
            return str((await self._call("put_object", Body=body, **attributes)).get("ETag", ""))
        creating = self._call("create_multipart_upload", **attributes)
        try:
            return await self._send_parts((await asyncio.shield(creating))["UploadId"])
        except BaseException:
            await self._abort(creating)
            raise

    def _call(self, operation: str, **parameters: Any) -> "asyncio.Future[dict[str, Any]]":
        doing = f"upload to {self._client.uri(self._key)}"
        request = self._client.call(doing, operation, Key=self._key, **parameters)
        self._requests.add(request)
        request.add_done_callback(self._requests.discard)
        return request

    async def _send_parts(self, upload: str) -> str:
        each = max(_PART_BYTES, -(-self.size // _MAX_PARTS))
        sent, running = [], set[asyncio.Future[dict[str, Any]]]()
        for number, start in enumerate(range(0, self.size, each), 1):
            body = _Range(self._client, self._file, start, min(each, self.size - start))
            sent.append(self._call("upload_part", UploadId=upload, PartNumber=number, Body=body))
            running.add(sent[-1])
            while len(running) >= (_PARTS_AT_ONCE if start + each < self.size else 1):
                done, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                for part in done:
                    part.result()
        parts = [{"PartNumber": number, "ETag": part.result()["ETag"]} for number, part in enumerate(sent, 1)]
        whole = await self._call(
            "complete_multipart_upload", UploadId=upload, MultipartUpload={"Parts": parts}
        )
        return str(whole.get("ETag", ""))

    async def _abort(self, creating: "asyncio.Future[dict[str, Any]]") -> None:
        """A part that arrives after the abort may be kept, so those under way get time to end."""
        self._client.stopped.set()
        if self._requests:
            await asyncio.wait(self._requests, timeout=_TIDY_SECONDS)
        if not creating.done() or creating.exception():
            return
        try:
            async with asyncio.timeout(_TIDY_SECONDS):
                await self._call("abort_multipart_upload", UploadId=creating.result()["UploadId"])
        except (S3Error, TimeoutError):
            self._warn(f"parts of the unfinished upload to {self._client.uri(self._key)} may remain")
