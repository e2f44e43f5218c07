"""One installation, as a process sees it: its settings, store, logs, blobs and DAG files."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Self

from dagu_common.config import Config
from dagu_coordinator.store.log_archive import AllLogs
from dagu_coordinator.store.opening import has_store, open_live_logs, open_store
from dagu_coordinator.store.store import Store

if TYPE_CHECKING:
    from dagu_common.workflow.loader import Loader
    from dagu_coordinator.catalog.catalog import Catalog
    from dagu_coordinator.runs.dependencies import Dependencies
    from dagu_coordinator.store.blobs.blob_store import BlobStore


class Installation:
    """Each part is opened when first used: `status` parses no YAML, and `validate` creates no store."""

    def __init__(self, config: Config, make_loader: Callable[[], "Loader"], *, service: bool = False) -> None:
        self.config = config
        self._make_loader, self._is_service = make_loader, service

    @cached_property
    def store(self) -> Store:
        return open_store(self.config, service=self._is_service)

    @cached_property
    def logs(self) -> AllLogs:
        return AllLogs(open_live_logs(self.config, self.store), self.store, lambda: self.blobs)

    @cached_property
    def blobs(self) -> "BlobStore":
        from dagu_coordinator.store.blobs.blob_store import BlobStore

        return BlobStore(self.config, self.store)

    @cached_property
    def dependencies(self) -> "Dependencies":
        from dagu_coordinator.runs.dependencies import Dependencies

        return Dependencies(self.config, self.store, self.blobs)

    @cached_property
    def loader(self) -> "Loader":
        return self._make_loader()

    @cached_property
    def catalog(self) -> "Catalog":
        from dagu_coordinator.catalog.catalog import Catalog

        return Catalog(self.config, self.loader, lambda: self.store if has_store(self.config) else None)

    @property
    def is_store_open(self) -> bool:
        return "store" in vars(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if "blobs" in vars(self):
            self.blobs.close()
        if self.is_store_open:
            self.store.close()
