"""Step logs, as they are written and read: the keys, and what each way of keeping them offers."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

from dagu_common.errors import UnavailableError
from dagu_common.file_names import file_name
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.retention import Leftover

STREAMS = ("stdout", "stderr")

_BLOCK_BYTES = 1 << 20


class LogDiskError(UnavailableError):
    """Logs cannot be written, though the store itself may be well."""


class LogKey(NamedTuple):
    attempt: Attempt
    step: str
    stream: str

    @property
    def name(self) -> str:
        """What it is stored under within its attempt, everywhere, so that logs can be moved."""
        return f"{file_name(self.step)}.{self.stream}"


class Piece(NamedTuple):
    key: LogKey
    offset: int
    data: bytes
    final: bool


class Logs(Protocol):
    def size(self, key: LogKey) -> int: ...

    def read(self, key: LogKey, offset: int, count: int) -> bytes: ...


class LiveLogs(Protocol):
    """Where workers' bytes go: files beside a SQLite store, and rows in a PostgreSQL one."""

    def append(self, writer: str, pieces: Sequence[Piece]) -> Sequence[int | LogDiskError]:
        """Store whatever is new and leaves no gap. Returns each log's size afterwards, or why it failed."""

    def size(self, attempt: Attempt, name: str) -> int: ...

    def read(self, attempt: Attempt, name: str, offset: int, count: int) -> bytes: ...

    def attempts(self) -> Iterator[int]:
        """The ids of those that have logs here."""

    def sizes(self, attempt: Attempt) -> dict[str, int]: ...

    def release(self, attempt: Attempt, sizes: Mapping[str, int]) -> None:
        """Remove those of these logs that have not grown since."""

    def remove(self, attempts: Sequence[Leftover]) -> None: ...


def blocks(logs: Logs, key: LogKey, offset: int = 0) -> Iterator[bytes]:
    """A log from `offset` to its present end, in constant memory."""
    while data := logs.read(key, offset, _BLOCK_BYTES):
        offset += len(data)
        yield data
