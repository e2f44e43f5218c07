"""One step's requests to one bucket, off the event loop."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Mapping
from concurrent.futures import Future
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from dagu_common import s3
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.given_values import hiding, require_values
from dagu_worker.steps.s3.options import Bucket

T = TypeVar("T")
_NAMES = ("bucket", "key", "prefix", "endpoint", "region", "profile")
_CREDENTIALS = ("access_key_id", "secret_access_key", "session_token")


class StoppedError(Exception):
    """Raised in a thread whose step has ended, so that it sends nothing more."""


def in_thread(function: Callable[[], T]) -> "asyncio.Future[T]":
    """A request cannot be interrupted. In a thread of its own, it delays neither a stop nor the exit."""
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def work() -> None:
        try:
            outcome.set_result(function())
        except Exception as error:  # noqa: BLE001 - it goes to whoever waits
            outcome.set_exception(error)

    threading.Thread(target=work, name="s3", daemon=True).start()
    future = asyncio.wrap_future(outcome)
    future.add_done_callback(lambda done: done.cancelled() or done.exception())  # Nobody else may look.
    return future


class Client:
    def __init__(self, botocore: Any, bucket: str) -> None:
        self._botocore, self.bucket = botocore, bucket
        self.stopped = threading.Event()
        botocore.meta.events.register("before-send.s3", self._before_send)

    def uri(self, key: str) -> str:
        return f"s3://{self.bucket}/{key}"

    def call(self, doing: str, operation: str, **parameters: Any) -> "asyncio.Future[dict[str, Any]]":
        return self.blocking(
            doing, partial(getattr(self._botocore, operation), Bucket=self.bucket, **parameters)
        )

    def blocking(self, doing: str, function: Callable[[], T]) -> "asyncio.Future[T]":
        def translating() -> T:
            with s3.translated(doing):
                return function()

        return in_thread(translating)

    async def pages(self, prefix: str, delimiter: str = "") -> AsyncIterator[dict[str, Any]]:
        asked = {"Prefix": prefix, "Delimiter": delimiter} if delimiter else {"Prefix": prefix}
        while True:
            page = await self.call(f"list {self.uri(prefix)}", "list_objects_v2", **asked)
            yield page
            if not (page.get("IsTruncated") and (token := page.get("NextContinuationToken"))):
                return
            asked["ContinuationToken"] = token

    def _before_send(self, event_name: str, **_: Any) -> None:
        """The library would go on trying a request after its step was stopped."""
        if self.stopped.is_set() and not event_name.endswith(".AbortMultipartUpload"):
            raise StoppedError


@asynccontextmanager
async def connected(context: StepContext, options: Bucket) -> AsyncIterator[Client]:
    require_values(context, options, *_NAMES, *_CREDENTIALS)
    variables = context.environment.scope.variables
    access = _access(options, variables)
    with hiding(access.secret_access_key, access.session_token):
        botocore = await in_thread(partial(s3.connect, access, variables))
        client = Client(botocore, options.bucket)
        try:
            yield client
        finally:
            client.stopped.set()
            botocore.close()


def _access(options: Bucket, variables: Mapping[str, str]) -> s3.Access:
    """The step's `with`, and then its variables. The library goes on to the worker's."""
    access = s3.Access(**options.model_dump(include=set(Bucket.model_fields) - {"bucket"}))
    region = access.region or variables.get("AWS_REGION") or variables.get("AWS_DEFAULT_REGION", "")
    endpoint = (
        access.endpoint or variables.get("AWS_ENDPOINT_URL_S3") or variables.get("AWS_ENDPOINT_URL", "")
    )
    access = replace(access, region=region, endpoint=endpoint)
    if access.access_key_id or access.secret_access_key or access.profile:
        return access
    return replace(
        access,
        access_key_id=variables.get("AWS_ACCESS_KEY_ID", ""),
        secret_access_key=variables.get("AWS_SECRET_ACCESS_KEY", ""),
        session_token=variables.get("AWS_SESSION_TOKEN", ""),
        profile=variables.get("AWS_PROFILE", ""),
    )
