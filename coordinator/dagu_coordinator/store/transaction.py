"""A transaction that costs few round trips, however much it does.

A statement whose result nobody needs is deferred, and travels with the next one. Independent reads
are made together. Both keep the order of statements, so SQL is written as if each ran at once.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import Flag, auto
from typing import Any, NamedTuple, TypeVar

from dagu_common.errors import InvalidError, UnavailableError

T = TypeVar("T")
Row = tuple[Any, ...]
Statement = tuple[str, Sequence[Any]]

_MAX_ARGUMENTS = 10_000  # In one statement.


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
    EVENT = auto()
    DEADLINE = auto()
    FIRING = auto()
    GRANT = auto()
    EVERYTHING = (
        QUEUE | STOP | PROGRESS | FINISHED | SCHEDULE | RETRY | LEASE | EVENT | DEADLINE | FIRING | GRANT
    )


class OutageError(UnavailableError):
    """The database itself is at fault, and the whole transaction is lost."""


class UnstorableError(InvalidError):
    """The database is well, and refuses a value."""


class Result(NamedTuple):
    rows: list[Row]
    changed: int


# Runs the deferred statements and then the others, in one round trip. Gives the results of the others.
Send = Callable[[list[Statement], list[Statement]], list[Result]]


class _Unanswered(BaseException):
    """Unwinds a reader that has asked for something new. No handler of errors may catch it."""


class Tx:
    """Statements take `?` placeholders, and must be in the subset that both databases accept."""

    def __init__(
        self, send: Send, clock: Callable[[], int], dialect: Mapping[str, str], *, remote: bool
    ) -> None:
        self.topics, self.dialect, self.is_remote = Topic.NOTHING, dialect, remote
        self.memo: dict[object, Any] = {}  # What was read once. Whoever changes it must change this too.
        self._send, self._clock = send, clock
        self._now: int | None = None
        self._deferred: list[Statement] = []
        self._answers: dict[Statement, Result] | None = None

    @property
    def now(self) -> int:
        """The store's clock, read once."""
        if self._now is None:
            self._now = self._clock()
        return self._now

    def rows(self, sql: str, *arguments: Any) -> list[Row]:
        return self._execute(sql, arguments).rows

    def row(self, sql: str, *arguments: Any) -> Row | None:
        return next(iter(self._execute(sql, arguments).rows), None)

    def value(self, sql: str, *arguments: Any) -> Any:
        row = self.row(sql, *arguments)
        return row[0] if row else None

    def column(self, sql: str, *arguments: Any) -> list[Any]:
        return [row[0] for row in self._execute(sql, arguments).rows]

    def run(self, sql: str, *arguments: Any) -> int:
        """Returns how many rows changed."""
        return self._execute(sql, arguments).changed

    def defer(self, sql: str, *arguments: Any) -> None:
        """If it fails, the error comes from a later statement, the end of a savepoint, or the commit."""
        assert self._answers is None, "a reader is called more than once, so it cannot defer"
        self._deferred.append((sql, arguments))

    def insert(self, table: str, values: Mapping[str, Any], tail: str = "") -> None:
        self.insert_all(table, [values], tail)

    def insert_all(self, table: str, rows: Sequence[Mapping[str, Any]], tail: str = "") -> None:
        for sql, arguments in inserts(table, rows, tail):
            self.defer(sql, *arguments)

    def flush(self) -> None:
        if self._deferred:
            self._exchange([])

    def together(self, readers: Iterable[Callable[["Tx"], Any]]) -> list[Any]:
        """What each reader returns, in as many round trips as the longest of them needs alone.

        A reader is started again each time that answers have come, so it must have no other effect.
        """
        if not self.is_remote or self._answers is not None:
            return [reader(self) for reader in readers]
        waiting: dict[int, tuple[Callable[[Tx], Any], dict[Statement, Result]]]
        waiting, results = {index: (reader, {}) for index, reader in enumerate(readers)}, {}
        while waiting:
            asked: list[Statement] = []
            for index, (reader, answers) in list(waiting.items()):
                self._answers = answers
                try:
                    results[index] = reader(self)
                    del waiting[index]
                except _Unanswered as question:
                    asked.append(question.args)
                finally:
                    self._answers = None
            received = self._exchange(asked) if asked else []
            for (_, answers), statement, answer in zip(waiting.values(), asked, received, strict=True):
                answers[statement] = answer
        return [results[index] for index in range(len(results))]

    def notify(self, topics: Topic) -> None:
        self.topics |= topics

    def take_deferred(self) -> list[Statement]:
        """For the driver, which sends them with its commit."""
        deferred, self._deferred = self._deferred, []
        return deferred

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Undoes the block if it raises. An outage cannot be undone, and must end the transaction."""
        self.run("SAVEPOINT operation")
        try:
            yield
            self.run("RELEASE SAVEPOINT operation")
        except Exception as error:
            if not isinstance(error, OutageError):
                self._deferred, self.memo = [("ROLLBACK TO SAVEPOINT operation", ())], {}
                self.run("RELEASE SAVEPOINT operation")
            raise

    def _execute(self, sql: str, arguments: Sequence[Any]) -> Result:
        if self._answers is None:
            return self._exchange([(sql, arguments)])[0]
        if (answer := self._answers.get((sql, arguments))) is None:
            raise _Unanswered(sql, arguments)
        return answer

    def _exchange(self, asked: list[Statement]) -> list[Result]:
        return self._send(self.take_deferred(), asked)


def inserts(table: str, rows: Sequence[Mapping[str, Any]], tail: str) -> Iterator[Statement]:
    """Every row has the same keys in the same order."""
    for some in batched(rows, _MAX_ARGUMENTS // len(rows[0])) if rows else ():
        values = ", ".join([f"({marks(some[0])})"] * len(some))
        arguments = [value for row in some for value in row.values()]
        yield f"INSERT INTO {table} ({', '.join(some[0])}) VALUES {values} {tail}", arguments


def marks(values: Sequence[Any] | Mapping[str, Any]) -> str:
    return ", ".join("?" * len(values))


def batched(values: Sequence[Any], size: int = 500) -> Iterator[Sequence[Any]]:
    """Pieces that are short enough for an IN list."""
    return (values[start : start + size] for start in range(0, len(values), size))
