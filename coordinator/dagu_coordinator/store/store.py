"""Reading from the store, and writing to it through one thread that commits in groups.

The thread takes whatever operations piled up during its last commit, and applies those of one kind as a
set. If the group fails it is tried again with a savepoint around each, so one that fails harms no other.
An operation may therefore be run twice, and must have no effect outside its transaction. A result is
given only once it is committed.
"""

import queue
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from dagu_common import logfmt
from dagu_coordinator.store.driver import Concurrent, Driver
from dagu_coordinator.store.migrate import migrate
from dagu_coordinator.store.transaction import OutageError, Topic, Tx

if TYPE_CHECKING:
    import asyncio
    from concurrent.futures import Executor

T = TypeVar("T")
Item = TypeVar("Item")
Operation = Callable[[Tx], T]
SetOperation = Callable[[Tx, Sequence[Item]], Sequence[T]]  # It gives a result for each item.
_Outcome = tuple[Any, BaseException | None]
Afterwards = Callable[[bool], None]  # Given whether the commit is known to have succeeded.
_MAX_GROUP = 256


class FollowUp(Protocol):
    """Work that joins every transaction, such as giving a freed slot to the next run."""

    def prepare(self, tx: Tx, topics: Topic) -> Afterwards | None: ...


class _Job(NamedTuple):
    operation: SetOperation[Any, Any]
    item: Any
    reply: Callable[[Any, BaseException | None], None]


class Store:
    def __init__(self, driver: Driver, *, upgrade_under_others: bool = True) -> None:
        self.driver = driver
        self.follow_up: FollowUp | None = None
        try:
            migrate(driver, under_others=upgrade_under_others)
        except BaseException:
            driver.close()
            raise
        self._concurrent = driver if isinstance(driver, Concurrent) else None
        self._jobs: queue.SimpleQueue[_Job | Topic | None] = queue.SimpleQueue()
        self._listeners: list[tuple[Topic, Callable[[], None]]] = []
        self._writer = threading.Thread(target=self._write_groups, name="store-writer", daemon=True)
        self._writer.start()

    def read(self, operation: Operation[T]) -> T:
        with self.driver.reading() as tx:
            return operation(tx)

    def write(self, operation: Operation[T]) -> T:
        replies: queue.SimpleQueue[tuple[T, BaseException | None]] = queue.SimpleQueue()
        self._jobs.put(_Job(_in_turn, operation, lambda result, error: replies.put((result, error))))
        result, error = replies.get()
        if error:
            raise error
        return result

    def submit(self, operation: Operation[T]) -> "asyncio.Future[T]":
        """`write` for an event loop. The operation runs even if the future is cancelled."""
        return self.submit_item(_in_turn, operation)

    def submit_item(self, operation: SetOperation[Item, T], item: Item) -> "asyncio.Future[T]":
        """`submit` for an item that joins the others which wait for the very same operation."""
        import asyncio

        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()

        def settle(result: T, error: BaseException | None) -> None:
            if future.done():
                return
            if error:
                future.set_exception(error)
            else:
                future.set_result(result)

        self._jobs.put(_Job(operation, item, partial(call_in, future.get_loop(), settle)))
        return future

    def submit_unlocked(self, operation: Operation[T], *, urgent: bool = False) -> "asyncio.Future[T]":
        """`submit` for what decides nothing, and so need not wait for other writers where that is possible.

        Each statement must be right by itself. An `urgent` operation waits behind no other kind.
        """
        import asyncio

        if not (driver := self._concurrent):
            return self.submit(operation)

        def apply() -> T:
            with driver.sharing(urgent=urgent) as tx:
                result = operation(tx)
            self._announce(tx.topics)
            return result

        return asyncio.get_running_loop().run_in_executor(self._urgent_thread if urgent else None, apply)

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

    @cached_property
    def _urgent_thread(self) -> "Executor":
        from concurrent.futures import ThreadPoolExecutor

        return ThreadPoolExecutor(1, "store-urgent")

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
            taken = [self._jobs.get()]
            while len(taken) < _MAX_GROUP and not self._jobs.empty():
                taken.append(self._jobs.get())
            jobs, prompted, closing = [], Topic.NOTHING, False
            for each in taken:
                if each is None:
                    closing = True
                elif isinstance(each, Topic):
                    prompted |= each
                else:
                    jobs.append(each)
            if jobs or (prompted and not closing):
                self._commit(jobs, prompted, isolating=False)
            if closing:
                return

    def _commit(self, jobs: list[_Job], prompted: Topic, *, isolating: bool) -> None:
        afterwards, outcomes = None, None
        try:
            with self.driver.writing() as tx:
                outcomes = [_isolated(tx, job) for job in jobs] if isolating else _as_sets(tx, jobs)
                afterwards = self._follow_up(tx, prompted, isolating)
            committed, topics = True, tx.topics
        except Exception as error:  # noqa: BLE001 - every waiting caller must hear of it
            is_its_own = outcomes is None and len(jobs) == 1 and not prompted
            if not isolating and not is_its_own and not isinstance(error, OutageError):
                self._commit(jobs, prompted, isolating=True)
                return
            committed, topics, outcomes = False, Topic.NOTHING, [(None, error)] * len(jobs)
        if afterwards:
            afterwards(committed)
        for job, outcome in zip(jobs, outcomes, strict=True):
            job.reply(*outcome)
        self._announce(topics)

    def _follow_up(self, tx: Tx, prompted: Topic, isolating: bool) -> Afterwards | None:
        if not self.follow_up or not isolating:
            return self.follow_up.prepare(tx, tx.topics | prompted) if self.follow_up else None
        try:
            with tx.savepoint():
                return self.follow_up.prepare(tx, tx.topics | prompted)
        except OutageError:
            raise
        except Exception:  # noqa: BLE001 - the operations of the group must commit all the same
            logfmt.bug("The dispatcher raised an unexpected error")
            return None


def _in_turn(tx: Tx, operations: Sequence[Operation[T]]) -> list[T]:
    return [operation(tx) for operation in operations]


def _as_sets(tx: Tx, jobs: list[_Job]) -> list[_Outcome]:
    results = {
        operation: iter(operation(tx, [job.item for job in jobs if job.operation is operation]))
        for operation in dict.fromkeys(job.operation for job in jobs)
    }
    return [(next(results[job.operation]), None) for job in jobs]


def _isolated(tx: Tx, job: _Job) -> _Outcome:
    try:
        with tx.savepoint():
            return job.operation(tx, [job.item])[0], None
    except OutageError:
        raise
    except Exception as error:  # noqa: BLE001 - it goes to the caller
        return None, error


def call_in(loop: "asyncio.AbstractEventLoop", callback: Callable[..., object], *arguments: Any) -> None:
    """Call back in an event loop from another thread, unless that loop has ended."""
    try:
        loop.call_soon_threadsafe(callback, *arguments)
    except RuntimeError:
        return
