"""Opening the store that the settings name."""

import os
import random
import time
from contextlib import closing, suppress
from typing import TYPE_CHECKING, cast

from dagu_common.config import Config
from dagu_coordinator.store.driver import Driver
from dagu_coordinator.store.log_files import FileLogs
from dagu_coordinator.store.log_rows import DatabaseLogs
from dagu_coordinator.store.logs import LiveLogs
from dagu_coordinator.store.migrate import InUseError, versions
from dagu_coordinator.store.store import Store

if TYPE_CHECKING:
    from dagu_coordinator.store.postgres import PostgresDriver

_TRIES = 8


def sqlite_path(config: Config) -> str:
    return os.path.join(config.data_dir, "dagu.db")


def has_store(config: Config) -> bool:
    return bool(config.store_url) or os.path.exists(sqlite_path(config))


def open_store(config: Config, *, service: bool) -> Store:
    """Only a service upgrades a store that an older release is using."""
    for _ in range(_TRIES):
        with suppress(InUseError):
            return Store(_driver(config), upgrade_under_others=service)
        time.sleep(random.uniform(0.05, 0.3))  # The other user may be a command like this one.
    return Store(_driver(config), upgrade_under_others=service)


def schema_versions(config: Config) -> tuple[int, int]:
    """Those of the store and of this program. The store must exist, and is not upgraded."""
    with closing(_driver(config)) as driver:
        return versions(driver)


def open_live_logs(config: Config, store: Store) -> LiveLogs:
    if config.store_url:
        return DatabaseLogs(cast("PostgresDriver", store.driver))
    return FileLogs(config.log_dir)


def _driver(config: Config) -> Driver:
    if config.store_url:
        from dagu_coordinator.store.postgres import PostgresDriver

        return PostgresDriver(config.store_url)
    from dagu_coordinator.store.sqlite import SqliteDriver

    return SqliteDriver(sqlite_path(config))
