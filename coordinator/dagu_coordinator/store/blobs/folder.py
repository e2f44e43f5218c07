"""Blobs as files, beside a SQLite store."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from dagu_coordinator.store.blobs.place import BlobStoreError


class FolderPlace:
    def __init__(self, root: str) -> None:
        self._root = root

    def write(self, name: str, data: bytes) -> None:
        path = f"{self._root}/{name}"
        with self._translated("write to"):
            _make_directory(directory := os.path.dirname(path))
            try:
                with open(path, "wb", opener=lambda path, flags: os.open(path, flags, 0o640)) as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file)
            except OSError:
                with suppress(OSError):  # The disk is probably full.
                    os.unlink(path)
                raise
            _sync(directory)

    def read(self, name: str) -> bytes | None:
        with (
            self._translated("read from"),
            suppress(FileNotFoundError),
            open(f"{self._root}/{name}", "rb") as file,
        ):
            return file.read()
        return None

    def remove(self, names: Sequence[str]) -> None:
        for name in names:
            with self._translated("remove from"), suppress(FileNotFoundError):
                os.unlink(f"{self._root}/{name}")

    @contextmanager
    def _translated(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise BlobStoreError(f"cannot {verb} the blob store {self._root}: {error.strerror}") from None


def _make_directory(path: str) -> None:
    if not os.path.lexists(path):
        _make_directory(parent := os.path.dirname(path))
        with suppress(FileExistsError):
            os.mkdir(path)
        _sync(parent)


def _sync(directory: str) -> None:
    fd = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)
