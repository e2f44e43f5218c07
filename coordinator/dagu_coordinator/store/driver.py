"""The seam between the SQL and a database: one small driver each for SQLite and PostgreSQL."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from enum import Flag, auto
from typing import Any, Protocol

Row = tuple[Any, ...]


class Topic(Flag):
    """What a commit may have changed, for those who wait."""

    NOTHING = 0
    QUEUE = auto()  # A run may be able to start.
    STOP = auto()
    PROGRESS = auto()
    FINISHED = auto()
    SCHEDULE = auto()
    RETRY = auto()
    LEASE = auto()
    EVERYTHING = QUEUE | STOP | PROGRESS | FINISHED | SCHEDULE | RETRY | LEASE


class Cursor(Protocol):
    @property
    def rowcount(self) -> int: ...

    def fetchall(self) -> list[Any]: ...


class Tx:
    """Statements take `?` placeholders, and must be in the subset that both databases accept."""

    def __init__(self, execute: Callable[[str, Sequence[Any]], Cursor], clock: Callable[[], int]) -> None:
        self.topics = Topic.NOTHING
        self._execute, self._clock = execute, clock
        self._now: int | None = None

    @property
    def now(self) -> int:
        """The store's clock, read once."""
        if self._now is None:
            self._now = self._clock()
        return self._now

    def rows(self, sql: str, *arguments: Any) -> list[Row]:
        return self._execute(sql, arguments).fetchall()

    def row(self, sql: str, *arguments: Any) -> Row | None:
        return next(iter(self._execute(sql, arguments).fetchall()), None)

    def value(self, sql: str, *arguments: Any) -> Any:
        row = self.row(sql, *arguments)
        return row[0] if row else None

    def column(self, sql: str, *arguments: Any) -> list[Any]:
        return [row[0] for row in self._execute(sql, arguments).fetchall()]

    def run(self, sql: str, *arguments: Any) -> int:
        """Returns how many rows changed."""
        return self._execute(sql, arguments).rowcount

    def insert(self, table: str, values: Mapping[str, Any], tail: str = "") -> Cursor:
        sql = f"INSERT INTO {table} ({', '.join(values)}) VALUES ({marks(values)}) {tail}"
        return self._execute(sql, tuple(values.values()))

    def is_broken_by(self, error: BaseException) -> bool:
        """Whether the database itself is at fault, so that the whole transaction may be undone."""
        return any(kind.__name__ in ("OperationalError", "InterfaceError") for kind in type(error).__mro__)

    def notify(self, topics: Topic) -> None:
        self.topics |= topics

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        self.run("SAVEPOINT operation")
        try:
            yield
        except Exception:
            self.run("ROLLBACK TO SAVEPOINT operation")
            self.run("RELEASE SAVEPOINT operation")
            raise
        self.run("RELEASE SAVEPOINT operation")


class Driver(Protocol):
    """`writing` and `reading` raise UnavailableError when the database cannot be used just now."""

    name: str
    types: dict[str, str]

    def writing(self) -> AbstractContextManager[Tx]:
        """A transaction that excludes every other writer, in any process."""

    def reading(self) -> AbstractContextManager[Tx]: ...

    def has_table(self, tx: Tx, name: str) -> bool: ...

    def watch(self, changed: Callable[[Topic], None]) -> None:
        """Call `changed`, from another thread, whenever another process commits."""

    def close(self) -> None: ...


def marks(values: Sequence[Any] | Mapping[str, Any]) -> str:
    return ", ".join("?" * len(values))


def batched(values: Sequence[Any], size: int = 500) -> Iterator[Sequence[Any]]:
    """Pieces that are short enough for an IN list."""
    return (values[start : start + size] for start in range(0, len(values), size))
