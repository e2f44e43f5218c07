"""A worker's standing relation with one store, which outlives any one connection to it."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from itertools import count
from typing import NamedTuple, Protocol, TypeVar

from dagu_common import extras, logfmt
from dagu_common.errors import DaguError, UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import LOCAL_WORKER, PROTOCOL_VERSION, Connection, RefusedError
from dagu_common.protocol.features import Feature
from dagu_worker.link.lease import Lease, now
from dagu_worker.link.outbox import Outbox
from dagu_worker.link.transfers import Download, Upload

T = TypeVar("T")
Large = TypeVar("Large", pb.ChildRequest, pb.StateRequest)
_HELLO_SECONDS = 15
_BLOBS_AT_ONCE = 6  # Logs share the connection.
_WITHOUT_SESSION_SECONDS = 1


class Identity(NamedTuple):
    id: str
    instance: str  # Random for each process.
    labels: Mapping[str, str] = {}
    supervisor: str = ""  # Shared by the processes of one worker.
    process: int = 0


class Owner(Protocol):
    """The worker, as a link sees it."""

    identity: Identity
    draining: bool

    def slots_for(self, link: "Link") -> int: ...

    def accept(self, link: "Link", task: pb.Task) -> bool: ...

    def stop(self, link: "Link", stop: pb.Stop) -> None: ...

    def fail(self, link: "Link", attempt_id: int, reason: str) -> None: ...


class Link:
    def __init__(self, owner: Owner, store_id: str, outbox: Outbox) -> None:
        self.outbox, self.lease = outbox, Lease()
        self.instance = owner.identity.instance
        self.turn = asyncio.Lock()  # Addresses that lead to this store wait here as fallbacks.
        self.sessions = 0  # How many it has held.
        self.leaving = False
        self.file_policy: pb.FilePolicy | None = None
        self.blob_turns = asyncio.Semaphore(_BLOBS_AT_ONCE)
        self._owner, self._store_id = owner, store_id
        self._connection: Connection | None = None
        self._online, self._offline, self._nudged = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._offline.set()
        self._declined: list[int] = []
        self._stopped_before: set[int] = set()  # In an earlier session. Each new one repeats the order.
        self._heard, self._beats_unconfirmed = False, 0
        self._unconfirmed: deque[tuple[int, float]] = deque(maxlen=64)  # Heartbeats, and when each was sent.

    @property
    def online(self) -> bool:
        return self._online.is_set()

    def nudge(self) -> None:
        """Send a heartbeat now, because something in it has changed."""
        self._nudged.set()

    async def serve(self, connection: Connection, address: str) -> None:
        """Hold a session until it is lost, which raises UnavailableError."""
        try:
            sent_at = now()
            orders = await self._hello(connection)
            if self._owner.identity.id != LOCAL_WORKER:
                logfmt.info("Connected to coordinator", address=address, worker_id=self._owner.identity.id)
            self._connection, self.outbox.takes_pieces = connection, orders.welcome.takes_pieces
            if orders.welcome.HasField("files"):
                self.file_policy = orders.welcome.files
            self.sessions += 1
            self._online.set()
            self._offline.clear()
            self._unconfirmed.clear()
            self._beats_unconfirmed = 0
            self._obey(orders)  # First, so that an attempt which was given up is stopped before it goes on.
            self.lease.grant(orders.welcome.lease_ms, sent_at)
            self.nudge()  # The first heartbeat confirms the hello.
            async with asyncio.TaskGroup() as group:
                group.create_task(self._beat(connection, orders.welcome))
                group.create_task(self._listen(connection))
                group.create_task(self.outbox.send_statuses(connection, self._fenced))
                group.create_task(self.outbox.send_logs(connection, self._failed))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None
        finally:
            self._connection = None
            self._online.clear()
            self._offline.set()

    async def call(self, request: Callable[[Connection], Awaitable[T]]) -> T:
        """Make a call that is safe to repeat, on whichever connection gets it through."""
        while True:
            await self._online.wait()
            try:
                if self._connection:
                    return await request(self._connection)
            except (UnavailableError, RefusedError):  # Neither says anything about the run.
                await asyncio.sleep(0.2)

    async def call_large(self, request: Large, send: Callable[[Connection, Large], Awaitable[T]]) -> T:
        """As `call`. A request that does not fit one message is uploaded, and sent as its digest."""
        size, upload = self.outbox.message_size, None

        async def attempt(connection: Connection) -> T:
            nonlocal upload
            if not upload and not (self.outbox.takes_pieces and request.ByteSize() > size.limit):
                with size.trying(request.ByteSize()):
                    return await send(connection, request)
            upload = upload or Upload(request.SerializeToString())
            digest = await upload.finish(connection, size)
            upload.restart()  # Should this call fail, the pieces may have been used up.
            return await send(connection, type(request)(upload=digest))

        return await self.call(attempt)

    async def download(self, attempt_id: int, child_id: int = 0) -> bytes:
        download = Download(
            pb.DownloadRequest(instance=self.instance, attempt_id=attempt_id, child_id=child_id)
        )
        return await self.call(lambda connection: download.finish(connection, self.outbox.message_size))

    async def leave(self) -> None:
        """Say goodbye, and wait for the coordinator to end the session."""
        self.leaving = True
        self.nudge()
        await self._offline.wait()

    async def _hello(self, connection: Connection) -> pb.Orders:
        owner = self._owner
        self._declined.clear()  # Leaving them out of `held` says the same.
        self._stopped_before = {id for id, delivery in self.outbox.held.items() if delivery.told_to_stop}
        hello = pb.Hello(
            protocol_version=PROTOCOL_VERSION,
            store_id=self._store_id,
            worker_id=owner.identity.id,
            instance=self.instance,
            labels=owner.identity.labels,
            supervisor=owner.identity.supervisor,
            process=owner.identity.process,
            downloads=True,
            features=list(Feature),
            extras=extras.installed(),
            slots=owner.slots_for(self),
            held=list(self.outbox.held),
            draining=owner.draining,
        )
        try:
            async with asyncio.timeout(_HELLO_SECONDS):
                return await connection.hello(hello)
        except TimeoutError:
            raise UnavailableError("the coordinator did not answer") from None
        except RefusedError:
            await self._deliver_without_session(connection)
            raise

    async def _deliver_without_session(self, connection: Connection) -> None:
        """A refusal says nothing about our runs, but the answer to a report does."""
        if not self.outbox.held:
            return
        for delivery in self.outbox.held.values():
            if delivery.status.steps and not delivery.final_acknowledged:
                self.outbox.queue_status(delivery)
        try:
            async with asyncio.timeout(_WITHOUT_SESSION_SECONDS), asyncio.TaskGroup() as group:
                group.create_task(self.outbox.send_statuses(connection, self._fenced))
                group.create_task(self.outbox.send_logs(connection, self._failed))
        except* (TimeoutError, DaguError):
            pass

    async def _beat(self, connection: Connection, welcome: pb.Welcome) -> None:
        unanswered = 0  # Counted in beats and not by the clock, so that our own stalls do not count.
        for sequence in count(1):
            try:
                async with asyncio.timeout(welcome.heartbeat_ms / 1000):
                    await self._nudged.wait()
            except TimeoutError:
                unanswered = 0 if self._heard else unanswered + 1
                self._heard, self._beats_unconfirmed = False, self._beats_unconfirmed + 1
            self._nudged.clear()
            if 0 < welcome.patience_ms <= unanswered * welcome.heartbeat_ms:
                raise UnavailableError("the coordinator stopped answering heartbeats")
            if (
                welcome.patience_ms
                and 0 < welcome.lease_ms < 1.5 * self._beats_unconfirmed * welcome.heartbeat_ms
            ):
                raise UnavailableError("the coordinator stopped confirming heartbeats")
            declined, self._declined = self._declined, []
            slots, draining = self._owner.slots_for(self), self._owner.draining
            self._unconfirmed.append((sequence, now()))
            await connection.heartbeat(
                pb.Heartbeat(
                    slots=slots, draining=draining, declined=declined, leaving=self.leaving, sequence=sequence
                )
            )

    async def _listen(self, connection: Connection) -> None:
        while True:
            self._obey(await connection.receive())

    def _obey(self, orders: pb.Orders) -> None:
        self._heard = True
        while self._unconfirmed and self._unconfirmed[0][0] <= orders.confirmed:
            self.lease.renew(self._unconfirmed.popleft()[1])
            self._beats_unconfirmed = 0
        for task in orders.tasks:
            if task.attempt_id not in self.outbox.held and not self._owner.accept(self, task):
                self._declined.append(task.attempt_id)
                self.nudge()
        for stop in orders.stops:
            if stop.attempt_id in self._stopped_before and not stop.fenced:
                self._stopped_before.remove(stop.attempt_id)  # Obeying twice would stop its handlers too.
            elif delivery := self.outbox.held.get(stop.attempt_id):
                delivery.told_to_stop = True
                self._owner.stop(self, stop)

    def _fenced(self, attempt_id: int) -> None:
        stop = pb.Stop(attempt_id=attempt_id, reason="the coordinator gave it up", fenced=True)
        self._owner.stop(self, stop)

    def _failed(self, attempt_id: int, reason: str) -> None:
        self._owner.fail(self, attempt_id, reason)
