"""One attempt's calls about its child runs. Each is safe to repeat, on whichever connection there is."""

from collections import Counter
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import Connection
from dagu_worker.link.delivery import Delivery
from dagu_worker.link.link import Link


class ChildCalls:
    def __init__(self, link: Link, delivery: Delivery) -> None:
        self._link, self._delivery = link, delivery
        self._tries: Counter[tuple[str, int]] = Counter()

    def next_try(self, step: str, round: int) -> int:
        """How often this round of a step has called its children before."""
        self._tries[step, round] += 1
        return self._tries[step, round] - 1

    @contextmanager
    def passing(self, step: str, variables: dict[str, str]) -> Iterator[None]:
        """Children of this step that run on this worker inherit these."""
        self._delivery.variables_for_children[step] = variables
        try:
            yield
        finally:
            del self._delivery.variables_for_children[step]

    async def start(self, request: pb.ChildRequest) -> pb.ChildRun:
        request.instance, request.parent_attempt_id = self._link.instance, self._delivery.attempt_id

        def send(connection: Connection, sent: pb.ChildRequest) -> Awaitable[pb.ChildRun]:
            sent.downloads = True
            return connection.start_child(sent)

        return await self._whole(await self._link.call_large(request, send))

    async def stop(self, child: pb.ChildRun) -> None:
        await self._link.call(lambda connection: connection.stop_child(self._handle(child)))

    async def wait(self, child: pb.ChildRun) -> pb.ChildRun:
        handle = self._handle(child)
        return await self._whole(await self._link.call(lambda connection: connection.await_child(handle)))

    async def _whole(self, child: pb.ChildRun) -> pb.ChildRun:
        if not child.size:
            return child
        whole = pb.ChildRun.FromString(await self._link.download(self._delivery.attempt_id, child.attempt_id))
        whole.existed = child.existed
        whole.warnings.extend(each for each in child.warnings if each not in whole.warnings)
        return whole

    def _handle(self, child: pb.ChildRun) -> pb.ChildHandle:
        parent = self._delivery.attempt_id
        return pb.ChildHandle(
            instance=self._link.instance,
            parent_attempt_id=parent,
            attempt_id=child.attempt_id,
            downloads=True,
        )
