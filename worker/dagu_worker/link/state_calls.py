"""One attempt's calls about values that outlive runs.

Each is safe to repeat, on whichever connection there is.
"""

from itertools import count

from dagu_common.proto import worker_pb2 as pb
from dagu_worker.link.link import Link


class StateCalls:
    def __init__(self, link: Link, attempt_id: int) -> None:
        self._link, self._attempt_id, self._calls = link, attempt_id, count(1)

    async def ask(self, request: pb.StateRequest) -> pb.StateReply:
        request.instance, request.attempt_id = self._link.instance, self._attempt_id
        request.call = next(self._calls)
        return await self._link.call_large(request, lambda connection, sent: connection.use_state(sent))
