"""Blobs as objects in an S3 bucket."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from dagu_common import extras
from dagu_common.config.settings import Config
from dagu_common.errors import InvalidError
from dagu_common.s3 import for_a_header
from dagu_common.text import shorten
from dagu_coordinator.store.blobs.place import BlobStoreError

_ANSWER = timedelta(seconds=10)  # Less than a worker waits, so that it hears the reason.
_RETRYING = timedelta(seconds=2)


class S3Place:
    def __init__(self, url: str, config: Config) -> None:
        extras.require("s3", "blobs.url")
        from obstore.exceptions import BaseError
        from obstore.store import S3Store

        if bool(config.blobs_key_id) != bool(config.blobs_secret):
            raise InvalidError("blobs.access_key_id and blobs.secret_access_key must be given together")
        given: Any = {  # The library panics at what a header cannot hold.
            "endpoint": config.blobs_endpoint,
            "region": for_a_header(config.blobs_region, "blobs.region", "AWS_REGION", "AWS_DEFAULT_REGION"),
            "access_key_id": for_a_header(config.blobs_key_id, "blobs.access_key_id", "AWS_ACCESS_KEY_ID"),
            "secret_access_key": (config.blobs_secret or os.environ.get("AWS_SECRET_ACCESS_KEY", "")).strip(),
            "session_token": for_a_header("", "", "AWS_SESSION_TOKEN"),
        }
        client: Any = {"timeout": _ANSWER, "connect_timeout": _RETRYING}
        if config.blobs_endpoint.startswith("http:"):
            client["allow_http"] = True
        bucket, _, prefix = url.removeprefix("s3://").partition("/")
        self._url, self._errors = url, (BaseError, OSError)
        with self._translated("use"):
            self._bucket = S3Store(
                bucket,
                prefix=prefix or None,
                client_options=client,
                retry_config={"max_retries": 3, "retry_timeout": _RETRYING},
                **{key: value for key, value in given.items() if value},
            )

    def write(self, name: str, data: bytes) -> None:
        with self._translated("write to"):
            self._bucket.put(name, data, use_multipart=False)

    def read(self, name: str) -> bytes | None:
        with self._translated("read from"), suppress(FileNotFoundError):
            return bytes(self._bucket.get(name).bytes())
        return None

    def remove(self, names: Sequence[str]) -> None:
        """One at a time, since not every service takes a list."""
        for name in names:
            with self._translated("remove from"), suppress(FileNotFoundError):
                self._bucket.delete(name)

    @contextmanager
    def _translated(self, verb: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            is_panic = type(error).__name__ == "PanicException"  # The library's, which would end the process.
            if not is_panic and not isinstance(error, self._errors):
                raise
            cause = shorten(str(error), 300) if is_panic else _cause(str(error))
            raise BlobStoreError(f"cannot {verb} the blob store {self._url}: {cause}") from None


def _cause(text: str) -> str:
    """The library's errors run to many lines, and differ for each object and each try."""
    if code := re.search(r"<Code>(\w+)</Code>", text):
        return f"the service answered {code[1]}"
    if known := re.search(r"(?i)connection (refused|reset)|timed ?out|dns error|certificate[\w ]*", text):
        return re.sub("timed ?out", "it did not answer in time", known[0].lower())
    if "InvalidContentType" in text:
        return "the endpoint does not speak TLS; does blobs.endpoint need http://?"
    return shorten(text.partition("\n")[0].rpartition(" - ")[2], 300)
