"""Telling an outside monitor each minute that scheduling is well, so that it notices when we cannot."""

from collections.abc import Callable

from dagu_common import logfmt
from dagu_common.errors import DaguError
from dagu_common.threads import in_own_thread

_SECONDS, _SOON = 60.0, 1.0
_CALL_SECONDS = 10.0


class Heartbeat:
    def __init__(self, url: str, is_well: Callable[[], bool]) -> None:
        self._url, self._is_well, self.fault = url, is_well, ""

    async def once(self) -> float:
        if not self._is_well():
            return _SOON
        try:
            await in_own_thread(self._call, _CALL_SECONDS)
        except (DaguError, TimeoutError) as error:
            if not self.fault:
                logfmt.warning("The heartbeat URL cannot be called", reason=str(error) or "no answer")
            self.fault = f"notifications.heartbeat_url cannot be called: {str(error) or 'it does not answer'}"
            return _SECONDS / 4
        self.fault = ""
        return _SECONDS

    def _call(self) -> None:
        from dagu_coordinator.events.senders import Endpoint

        endpoint = Endpoint(self._url)
        try:
            endpoint.request("GET")
        finally:
            endpoint.close()
