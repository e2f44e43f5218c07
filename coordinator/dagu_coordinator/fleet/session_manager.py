"""The coordinator's end of its workers' sessions, whether they come over gRPC or from this process."""

import asyncio
import os
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_common.config import Config
from dagu_common.errors import UnavailableError
from dagu_common.extras import EXTRAS
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.connection import LOCAL_WORKER, PROTOCOL_VERSION, RefusedError, version_mismatch
from dagu_common.protocol.features import EXTRA, Feature
from dagu_common.text import shorten
from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.dispatch.lookahead import Guess
from dagu_coordinator.fleet.blob_calls import file_policy
from dagu_coordinator.fleet.session import Session
from dagu_coordinator.store import lifecycle, migrate, queues, workers
from dagu_coordinator.store.store import Store, call_in
from dagu_coordinator.store.transaction import Topic, Tx
from dagu_coordinator.store.workers import Worker

_OPEN_ELSEWHERE = 5 * SECOND  # Another coordinator's session counts as open if it was heard this recently.
_INSTANCE = re.compile(r"[\w-]{8,64}")
_WORKER_ID = re.compile(r"[^\x00-\x1f]{1,255}")


class SessionManager:
    def __init__(self, config: Config, store: Store, instance: str) -> None:
        self.instance, self.store_id = instance, store.read(migrate.store_id)
        self._config, self._store = config, store
        self._sessions: dict[str, Session] = {}
        self._connected: tuple[Worker, ...] = ()  # Replaced whole: the store's thread reads it.
        self._outage, self._guess = "", Guess()
        self._loop = asyncio.get_running_loop()
        self._store.follow_up = self

    def note_outage(self, reason: str) -> None:
        """While there is a reason, workers are sent away: another coordinator may have the store."""
        self._outage = reason
        if reason:
            self.close_sessions()

    def check_store(self) -> None:
        if self._outage:
            raise UnavailableError(self._outage)

    async def open(self, hello: pb.Hello, *, local: bool) -> tuple[Session, pb.Orders]:
        _check_hello(hello, self.store_id, local)
        self.check_store()
        welcome = self._welcome(local)
        worker = Worker(
            instance=hello.instance,
            worker_id=hello.worker_id,
            is_local=local,
            labels=dict(hello.labels),
            slots=hello.slots,
            draining=hello.draining,
            session=os.urandom(12).hex(),
            coordinator=self.instance,
            lease=welcome.lease_ms,
            supervisor=shorten(hello.supervisor, 64),
            process=hello.process,
            features=_features(hello),
        )
        session = Session(worker, downloads=hello.downloads and not local)
        self._sessions[session.token] = session  # Before the commit, whose follow-up may have tasks for it.
        self._publish()
        try:
            assigned = await self._store.submit(partial(self._register, worker=worker))
        except BaseException:
            self.close(session)
            raise
        # A hello can be read long after its worker gave up on it and took tasks elsewhere. Only
        # a heartbeat shows that this one is current, so the requeueing waits for that.
        session.missing = assigned - set(hello.held)
        self._close_others_of(session)
        if not local:
            labels = ",".join(f"{key}={value}" for key, value in worker.labels.items())
            logfmt.info("Worker connected", worker_id=worker.worker_id, labels=labels)
        orders = pb.Orders(welcome=welcome)
        for attempt_id in sorted(set(hello.held) - assigned):
            orders.stops.add(attempt_id=attempt_id, reason="the coordinator had given it up", fenced=True)
        return session, orders

    def close(self, session: Session) -> None:
        if self._sessions.pop(session.token, None):
            session.close()
            self._publish()
            self._store.submit(partial(workers.end_session, worker=session.worker)).add_done_callback(_ignore)

    def close_sessions(self, tokens: Collection[str] | None = None) -> None:
        for session in [each for token, each in self._sessions.items() if tokens is None or token in tokens]:
            self.close(session)

    def take_heard(self) -> list[Session]:
        heard = [session for session in self._sessions.values() if session.heard]
        for session in heard:
            session.heard = False
        return heard

    async def heartbeat(self, session: Session, heartbeat: pb.Heartbeat) -> None:
        session.heard, session.sequence = True, heartbeat.sequence
        session.send()
        worker = session.worker._replace(slots=heartbeat.slots, draining=heartbeat.draining)
        if heartbeat.leaving:
            await self._store.submit(lambda tx: _leave(tx, worker))
            self.close(session)
        elif worker != session.worker or heartbeat.declined or session.missing:
            returned = session.missing.union(heartbeat.declined)
            session.worker, session.missing = worker, set()
            self._publish()
            await self._store.submit(lambda tx: _take_back(tx, worker, returned))

    def prepare(self, tx: Tx, topics: Topic) -> Callable[[bool], None] | None:
        """The store's follow-up: assign runs and find stops in the transaction that made them possible."""
        if not self._connected or not topics & (Topic.QUEUE | Topic.STOP):
            return None
        claims = dispatcher.claim(tx, self._connected, self._guess) if topics & Topic.QUEUE else []
        stops = queues.stop_requests(tx) if topics & Topic.STOP else []
        return partial(call_in, self._loop, self._deliver, claims, stops) if claims or stops else None

    def _deliver(
        self, claims: list[dispatcher.Claim], stops: list[tuple[str, int, pb.Stop]], committed: bool
    ) -> None:
        if not committed:
            # It may have gone through all the same. A new hello settles who holds what.
            self.close_sessions([claim.worker.session or "" for claim in claims])
            return
        for worker, task in claims:
            if session := self._sessions.get(worker.session or ""):
                session.send(task)
        if stops:
            for session in self._sessions.values():
                instance = session.worker.instance
                session.send_stops([(count, stop) for holder, count, stop in stops if holder == instance])
        if len(claims) >= dispatcher.MAX_CLAIMS:
            self._store.prompt(Topic.QUEUE)

    def _close_others_of(self, session: Session) -> None:
        for other in list(self._sessions.values()):
            if other is not session and other.worker.instance == session.worker.instance:
                self.close(other)

    def _publish(self) -> None:
        self._connected = tuple(session.worker for session in self._sessions.values())

    def _welcome(self, local: bool) -> pb.Welcome:
        config, welcome = (
            self._config,
            pb.Welcome(store_id=self.store_id, takes_pieces=True, files=file_policy(self._config)),
        )
        if local:
            welcome.heartbeat_ms = min(config.proc_heartbeat, config.proc_sync, 2**31)
            welcome.lease_ms = config.proc_stale
        else:
            welcome.heartbeat_ms = min(SECOND, config.worker_stale // 4)
            welcome.patience_ms = min(max(config.worker_stale // 3, 2 * SECOND), 10 * SECOND)
            welcome.lease_ms = config.worker_stale
        return welcome

    def _register(self, tx: Tx, worker: Worker) -> set[int]:
        """Returns the attempts that are running on the worker as far as the store knows."""
        for other in workers.namesakes(tx, worker):
            if other.instance != worker.instance:
                if not worker.is_sibling_of(other):
                    self._replace(tx, other)
            elif (other.worker_id, other.is_local) != (worker.worker_id, worker.is_local):
                raise RefusedError("this instance belongs to another worker")
        workers.save(tx, worker)
        return {attempt.id for attempt in lifecycle.running_on(tx, worker.instance)}

    def _replace(self, tx: Tx, old: Worker) -> None:
        elsewhere = old.coordinator != self.instance and tx.now - old.seen_at < _OPEN_ELSEWHERE
        if old.session and (elsewhere or old.session in self._sessions):
            raise RefusedError(
                f'a worker with the id "{old.worker_id}" is already connected; give each its own --worker.id'
            )
        lifecycle.replace_worker(
            tx, old.instance, f"worker {old.worker_id} became unresponsive and was restarted"
        )


def _check_hello(hello: pb.Hello, store_id: str, local: bool) -> None:
    if hello.protocol_version != PROTOCOL_VERSION:
        raise version_mismatch(worker=hello.protocol_version, coordinator=PROTOCOL_VERSION)
    if hello.store_id != store_id:
        raise UnavailableError("this coordinator serves another store than the worker expects")
    if not _INSTANCE.fullmatch(hello.instance) or not _WORKER_ID.fullmatch(hello.worker_id):
        raise RefusedError("a worker needs a random instance, and an id of 1 to 255 printable characters")
    if (hello.worker_id == LOCAL_WORKER) != local:
        raise RefusedError(f'the worker id "{LOCAL_WORKER}" is reserved')


def _take_back(tx: Tx, worker: Worker, returned: set[int]) -> None:
    if not workers.holds_session(tx, worker):
        return  # A later session may have delivered these very attempts.
    workers.update_capacity(tx, worker)
    if not returned:
        return
    for attempt in lifecycle.running_on(tx, worker.instance):
        if attempt.id in returned:
            lifecycle.requeue(tx, attempt)


def _leave(tx: Tx, worker: Worker) -> None:
    """A worker that leaves holds nothing, so whatever is assigned to it never arrived."""
    for attempt in lifecycle.running_on(tx, worker.instance):
        lifecycle.requeue(tx, attempt)
    lifecycle.abandon_worker(tx, worker.instance, f"worker {worker.worker_id} shut down")


def _ignore(future: "asyncio.Future[None]") -> None:
    """Ending a session is a courtesy: without it the worker is simply not heard from again."""
    with suppress(asyncio.CancelledError):
        future.exception()


def _features(hello: pb.Hello) -> str:
    extras = [EXTRA + name for name in EXTRAS if name in hello.extras]
    return ",".join(sorted([*(each for each in Feature if each in hello.features), *extras]))
