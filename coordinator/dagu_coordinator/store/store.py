"""Reading from the store, and writing to it through one thread that commits in groups.

The thread takes whatever operations piled up during its last commit and runs each under a
savepoint, so one that fails harms no other. A result is given only once it is committed.
"""

import os
import queue
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from dagu_common.config import Config
from dagu_coordinator.store.driver import Driver, Topic, Tx
from dagu_coordinator.store.migrate import migrate

if TYPE_CHECKING:
    import asyncio

T = TypeVar("T")
Operation = Callable[[Tx], T]
_Reply = Callable[[Any, BaseException | None], None]
_MAX_GROUP = 256


class FollowUp(Protocol):
    """Work that joins every transaction, such as giving a freed slot to the next run."""

    def prepare(self, tx: Tx, topics: Topic) -> Callable[[bool], None] | None:
        """Returns what to call afterwards, with whether the commit is known to have succeeded."""


class Store:
    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.follow_up: FollowUp | None = None
        try:
            migrate(driver)
        except BaseException:
            driver.close()
            raise
        self._jobs: queue.SimpleQueue[tuple[Operation[Any], _Reply] | Topic | None] = queue.SimpleQueue()
        self._listeners: list[tuple[Topic, Callable[[], None]]] = []
        self._writer = threading.Thread(target=self._write_groups, name="store-writer", daemon=True)
        self._writer.start()

    def read(self, operation: Operation[T]) -> T:
        with self.driver.reading() as tx:
            return operation(tx)

    def write(self, operation: Operation[T]) -> T:
        replies: queue.SimpleQueue[tuple[T, BaseException | None]] = queue.SimpleQueue()
        self._jobs.put((operation, lambda result, error: replies.put((result, error))))
        result, error = replies.get()
        if error:
            raise error
        return result

    def submit(self, operation: Operation[T]) -> "asyncio.Future[T]":
        """`write` for an event loop. The operation runs even if the future is cancelled."""
        import asyncio

        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()

        def settle(result: T, error: BaseException | None) -> None:
            if future.done():
                return
            if error:
                future.set_exception(error)
            else:
                future.set_result(result)

        self._jobs.put((operation, lambda *reply: call_in(future.get_loop(), settle, *reply)))
        return future

    def listen(self, topics: Topic, callback: Callable[[], None]) -> None:
        """Call back, from another thread, after any process commits a change to one of `topics`."""
        if not self._listeners:
            self.driver.watch(self._changed_elsewhere)
        self._listeners = [*self._listeners, (topics, callback)]

    def alarm(self, topics: Topic) -> "asyncio.Event":
        """`listen` for an event loop: an event that is set at each such change."""
        import asyncio

        event, loop = asyncio.Event(), asyncio.get_running_loop()
        self.listen(topics, lambda: None if event.is_set() else call_in(loop, event.set))
        return event

    def prompt(self, topics: Topic) -> None:
        """Have the follow-up look at `topics`, though this process has changed nothing."""
        self._jobs.put(topics)

    def close(self) -> None:
        self._jobs.put(None)
        self._writer.join()
        self.driver.close()

    def _changed_elsewhere(self, topics: Topic) -> None:
        if self.follow_up and topics & (Topic.QUEUE | Topic.STOP):
            self.prompt(topics)
        self._announce(topics)

    def _announce(self, topics: Topic) -> None:
        for wanted, callback in self._listeners:
            if wanted & topics:
                callback()

    def _write_groups(self) -> None:
        while True:
            jobs = [self._jobs.get()]
            while len(jobs) < _MAX_GROUP and not self._jobs.empty():
                jobs.append(self._jobs.get())
            operations, prompted, closing = [], Topic.NOTHING, False
            for job in jobs:
                if job is None:
                    closing = True
                elif isinstance(job, Topic):
                    prompted |= job
                else:
                    operations.append(job)
            if operations or (prompted and not closing):
                self._commit(operations, prompted)
            if closing:
                return

    def _commit(self, jobs: list[tuple[Operation[Any], _Reply]], prompted: Topic) -> None:
        afterwards, topics = None, Topic.NOTHING
        try:
            with self.driver.writing() as tx:
                outcomes = [_outcome(tx, operation) for operation, _ in jobs]
                if follow_up := self.follow_up:
                    afterwards = follow_up.prepare(tx, tx.topics | prompted)
            committed, topics = True, tx.topics
        except Exception as error:  # noqa: BLE001 - every waiting caller must hear of it
            committed, outcomes = False, [(None, error)] * len(jobs)
        if afterwards:
            afterwards(committed)
        for (_, reply), outcome in zip(jobs, outcomes, strict=True):
            reply(*outcome)
        self._announce(topics)


def _outcome(tx: Tx, operation: Operation[Any]) -> tuple[Any, BaseException | None]:
    try:
        with tx.savepoint():
            return operation(tx), None
    except Exception as error:
        if tx.is_broken_by(error):
            raise
        return None, error


def call_in(loop: "asyncio.AbstractEventLoop", callback: Callable[..., object], *arguments: Any) -> None:
    """Call back in an event loop from another thread, unless that loop has ended."""
    try:
        loop.call_soon_threadsafe(callback, *arguments)
    except RuntimeError:
        return


def sqlite_path(config: Config) -> str:
    return os.path.join(config.data_dir, "dagu.db")


def has_store(config: Config) -> bool:
    return bool(config.store_url) or os.path.exists(sqlite_path(config))


def open_store(config: Config) -> Store:
    if config.store_url:
        from dagu_coordinator.store.postgres import PostgresDriver

        return Store(PostgresDriver(config.store_url))
    from dagu_coordinator.store.sqlite import SqliteDriver

    return Store(SqliteDriver(sqlite_path(config)))
