"""Freezing the files that a run depends on, from beside its DAG file into the blob store."""

import asyncio
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from weakref import WeakValueDictionary

from dagu_common.clock import HOUR
from dagu_common.config.settings import Config
from dagu_common.errors import InvalidError, UnavailableError, explain
from dagu_common.files.packing import Packing, files_in
from dagu_common.files.paths import source_fault
from dagu_common.files.scanning import Found, Links, Scan
from dagu_common.files.trees import Extent, Limits, digest_of
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten
from dagu_common.workflow.dag import Dag
from dagu_coordinator.runs.changes import changed_files
from dagu_coordinator.store.blobs import copies, owners
from dagu_coordinator.store.blobs.blob_store import BlobStore
from dagu_coordinator.store.store import Store

_TRIES = 3
_RETRY_SECONDS = 2


def find(config: Config, definition: pb.Definition, dag: Dag) -> list[Found]:
    folder = os.path.dirname(definition.path)
    most = Extent(config.max_dependencies_size, config.max_dependencies_entries)
    with _explained(dag):
        scan = Scan(folder, Links.FOLLOW, Limits(most, "blobs.max_dependencies"))
        for pattern in dag.shipped_:
            if fault := source_fault(pattern):
                raise InvalidError(fault)
            if not scan.add(pattern):
                raise InvalidError(f'"{shorten(pattern, 200)}" matched no files in {folder}')
    return scan.found


class Dependencies:
    def __init__(self, config: Config, store: Store, blobs: BlobStore) -> None:
        self._config, self._store, self._blobs = config, store, blobs
        self._turns: WeakValueDictionary[str, threading.Lock] = WeakValueDictionary()

    def freeze(self, definition: pb.Definition, dag: Dag) -> str:
        """Returns a tree's digest. Files that look as they last did to any process here are not read."""
        folder = os.path.dirname(definition.path)
        source = _fingerprint([socket.gethostname(), folder, *map(str, dag.shipped_)])
        found = find(self._config, definition, dag)
        for tries_left in reversed(range(_TRIES)):
            fingerprint = _fingerprint([tuple(each) for each in found])
            with self._turns.setdefault(source, threading.Lock()):
                if known := self._known(source, fingerprint):
                    return known
                with _explained(dag):
                    tree = self._put(source, fingerprint, Packing(found, files_in(folder)))
            # A deployment meanwhile would have given a mixture. A file that never rests is taken as it is.
            before, found = found, find(self._config, definition, dag)
            if tree and (found == before or not tries_left):
                return tree
        raise UnavailableError(f"the dependencies of {dag.name} were removed as they were stored; try again")

    async def freeze_patiently(self, definition: pb.Definition, dag: Dag, seconds: float) -> str:
        """`freeze` for an event loop. It raises InvalidError if the blob store fails for this long."""
        loop, fault = asyncio.get_running_loop(), f"storing them took over {seconds:g} seconds"
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    try:
                        return await loop.run_in_executor(self._blobs.chores, self.freeze, definition, dag)
                    except UnavailableError as error:
                        fault = str(error)
                    await asyncio.sleep(_RETRY_SECONDS)
        raise InvalidError(f"the dependencies of {dag.name}: {fault}")

    def changed(self, before: str, after: str) -> dict[str, str]:
        return changed_files(self._blobs, before, after)

    def _known(self, source: str, fingerprint: str) -> str:
        found = self._store.read(partial(owners.snapshot_of, source=source, fingerprint=fingerprint))
        if found is None:
            return ""
        tree, held_for = found
        hold = partial(copies.hold, digest=tree, span=owners.SNAPSHOT_HOLD)
        return tree if held_for > owners.SNAPSHOT_HOLD // 2 or self._store.write(hold) else ""

    def _put(self, source: str, fingerprint: str, packing: Packing) -> str:
        hold = partial(copies.hold, span=HOUR)
        self._blobs.put_all(packing.blobs(), hold)
        self._blobs.put(manifest := packing.manifest(), hold)
        snapshot = owners.Snapshot(source, fingerprint, manifest.digest)
        listed = [blob.digest for blob in packing.tree.blobs]
        is_saved = self._store.write(partial(owners.save_snapshot, snapshot=snapshot, listed=listed))
        return manifest.digest if is_saved else ""


def _fingerprint(values: list[str] | list[tuple[object, ...]]) -> str:
    return digest_of(ascii(values).encode())


@contextmanager
def _explained(dag: Dag) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InvalidError(f"the dependencies of {dag.name}: cannot read {explain(error)}") from None
    except InvalidError as error:
        raise InvalidError(f"the dependencies of {dag.name}: {error}") from None
