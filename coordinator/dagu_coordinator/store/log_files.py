"""Live logs as files, beside a SQLite store."""

import fcntl
import glob
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from dagu_common.errors import UnavailableError, explain
from dagu_common.file_names import run_directory
from dagu_coordinator.store.logs import STREAMS, LogDiskError, LogKey, Piece
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.retention import Leftover


class FileLogs:
    def __init__(self, root: str) -> None:
        self._root = root

    def directory(self, attempt: Attempt | Leftover) -> str:
        # The id keeps a new run from meeting the leftovers of a removed one with the same run id.
        return (
            f"{run_directory(self._root, attempt.dag, attempt.run_id)}/attempt-{attempt.number}-{attempt.id}"
        )

    def path(self, key: LogKey) -> str:
        return f"{self.directory(key.attempt)}/{key.name}"

    def append(self, writer: str, pieces: Sequence[Piece]) -> Sequence[int | LogDiskError]:
        return [self._append(*piece) for piece in pieces]

    def _append(self, key: LogKey, offset: int, data: bytes, final: bool) -> int | LogDiskError:
        path = self.path(key)
        try:
            if not os.path.exists(path):
                os.makedirs(os.path.dirname(path), exist_ok=True)
            fd = os.open(path, os.O_CREAT | os.O_WRONLY, 0o640)
            try:
                if not (status := _locked(fd)).st_nlink:
                    return 0  # It has just been released.
                size = status.st_size
                while offset <= size < offset + len(data):
                    size += os.pwrite(fd, memoryview(data)[size - offset :], size)
                if final:  # Until now the worker could have sent it all again.
                    os.fsync(fd)
            finally:
                os.close(fd)
        except OSError as error:
            return LogDiskError(f"cannot write the log {path}: {error.strerror}")
        return size

    def size(self, attempt: Attempt, name: str) -> int:
        with suppress(OSError):
            return os.path.getsize(f"{self.directory(attempt)}/{name}")
        return 0

    def read(self, attempt: Attempt, name: str, offset: int, count: int) -> bytes:
        try:
            with open(f"{self.directory(attempt)}/{name}", "rb", buffering=0) as file:
                return os.pread(file.fileno(), count, offset)
        except (FileNotFoundError, NotADirectoryError):
            return b""
        except OSError as error:
            raise UnavailableError(f"cannot read the log {explain(error)}") from None

    def attempts(self) -> Iterator[int]:
        for path in glob.iglob("*/*/attempt-*", root_dir=self._root):
            if found := re.search(r"/attempt-[0-9]+-([0-9]{1,18})$", path):
                yield int(found[1])

    def sizes(self, attempt: Attempt) -> dict[str, int]:
        try:
            names = os.listdir(self.directory(attempt))
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except OSError as error:
            raise UnavailableError(f"cannot read the logs {explain(error)}") from None
        # A person or a tool may have left something else there.
        return {name: self.size(attempt, name) for name in names if name.rpartition(".")[2] in STREAMS}

    def release(self, attempt: Attempt, sizes: Mapping[str, int]) -> None:
        directory = self.directory(attempt)
        for name, size in sizes.items():
            with suppress(OSError), open(f"{directory}/{name}", "r+b") as file:
                if _locked(file.fileno()).st_size == size:
                    os.unlink(file.name)
        with suppress(OSError):
            os.rmdir(directory)
            os.rmdir(os.path.dirname(directory))

    def remove(self, attempts: Sequence[Leftover]) -> None:
        for directory in map(self.directory, attempts):
            shutil.rmtree(directory, ignore_errors=True)
            with suppress(OSError):  # The run's own goes with its last attempt's.
                os.rmdir(os.path.dirname(directory))


def _locked(fd: int) -> os.stat_result:
    """Keeps a late append and a release apart, until the file is closed."""
    with suppress(OSError):  # Not every file system has locks.
        fcntl.flock(fd, fcntl.LOCK_EX)
    return os.fstat(fd)
