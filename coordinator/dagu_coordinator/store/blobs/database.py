"""Blobs as rows in PostgreSQL, so that coordinators need no shared disk. They take no write lock."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dagu_coordinator.store.blobs.place import BlobStoreError
from dagu_coordinator.store.driver import Concurrent
from dagu_coordinator.store.transaction import OutageError, Tx, marks

_CONNECTIONS = 3  # The others are left for logs and pages.


class DatabasePlace:
    def __init__(self, driver: Concurrent) -> None:
        self._driver, self._turns = driver, threading.Semaphore(_CONNECTIONS)

    def write(self, name: str, data: bytes) -> None:
        with self._using() as tx:
            add(tx, name, data)

    def read(self, name: str) -> bytes | None:
        with self._using() as tx:
            data: bytes | None = tx.value("SELECT data FROM blob_data WHERE name = ?", name)
        return data

    def remove(self, names: Sequence[str]) -> None:
        with self._using() as tx:
            tx.run(f"DELETE FROM blob_data WHERE name IN ({marks(names)})", *names)

    @contextmanager
    def _using(self) -> Iterator[Tx]:
        try:
            with self._turns, self._driver.sharing(urgent=False) as tx:
                yield tx
        except OutageError as error:  # It may be a full disk, which only such large rows meet.
            raise BlobStoreError(str(error)) from None


def add(tx: Tx, name: str, data: bytes) -> None:
    tx.run("INSERT INTO blob_data VALUES (?, ?)", name, data)
