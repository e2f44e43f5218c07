"""The seam between the SQL and a database: one small driver each for SQLite and PostgreSQL."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol, runtime_checkable

from dagu_coordinator.store.transaction import Topic, Tx


class Driver(Protocol):
    """`writing` and `reading` raise UnavailableError when the database cannot be used just now."""

    name: str
    dialect: dict[str, str]

    def writing(self, *, patient: bool = False) -> AbstractContextManager[Tx]:
        """A transaction that excludes every other writer, in any process. A `patient` one may take long."""

    def reading(self) -> AbstractContextManager[Tx]: ...

    def is_used_by_a_service(self, tx: Tx) -> bool:
        """Whether another process keeps the database open, as far as that can be told."""

    def has_table(self, tx: Tx, name: str) -> bool: ...

    def watch(self, changed: Callable[[Topic], None]) -> None:
        """Call `changed`, from another thread, whenever another process commits."""

    def close(self) -> None: ...


@runtime_checkable
class Concurrent(Protocol):
    """A driver that can write beside the holder of the write lock."""

    def sharing(self, *, urgent: bool) -> AbstractContextManager[Tx]:
        """Each statement commits by itself. An `urgent` one waits behind no bulk work, and not for long."""
