"""Bringing a store up to this program's schema. A released migration never changes."""

import os
import re

from dagu_common.errors import DaguError
from dagu_coordinator.store.driver import Concurrent, Driver
from dagu_coordinator.store.transaction import Tx

_DIRECTORY = os.path.join(os.path.dirname(__file__), "migrations")


class InUseError(DaguError):
    pass


def migrate(driver: Driver, directory: str = _DIRECTORY, *, under_others: bool = True) -> None:
    """Only with `under_others` is a store upgraded while an older release is using it."""
    files = _files(directory)
    with driver.reading() as tx:
        if (version := _version(driver, tx, len(files))) == len(files):
            return
        if version and not under_others and _is_in_use(driver, tx):
            raise InUseError(
                f"an older release of dagu-py is using the store {driver.name}, and could not open it "
                "after an upgrade; restart its services with this release, or use that release's command"
            )
    with driver.writing(patient=True) as tx:
        version = _version(driver, tx, len(files))  # Again, now that no other process can be migrating.
        tx.run("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)")
        for number, name in enumerate(files[version:], version + 1):
            with open(os.path.join(directory, name), encoding="utf-8") as file:
                script = re.sub(r"--.*", "", file.read()).format_map(driver.dialect)
            for statement in filter(str.strip, script.split(";")):
                tx.run(statement)
            tx.run("INSERT INTO migrations VALUES (?)", number)
        if not version:
            tx.run("INSERT INTO identity VALUES (?)", os.urandom(16).hex())
            tx.run("INSERT INTO lease (term) VALUES (0)")


def versions(driver: Driver) -> tuple[int, int]:
    """The store's schema version, which is 0 if it is empty, and this program's."""
    with driver.reading() as tx:
        return _version(driver, tx, known := len(_files(_DIRECTORY))), known


def store_id(tx: Tx) -> str:
    return str(tx.value("SELECT store_id FROM identity"))


def _files(directory: str) -> list[str]:
    return sorted(name for name in os.listdir(directory) if name.endswith(".sql"))


def _is_in_use(driver: Driver, tx: Tx) -> bool:
    """On one machine the driver knows. Elsewhere a scheduler's row counts too, until it expires."""
    is_listed = isinstance(driver, Concurrent) and tx.value(
        "SELECT 1 FROM schedulers WHERE expires_at >= ?", tx.now
    )
    return bool(is_listed) or driver.is_used_by_a_service(tx)


def _version(driver: Driver, tx: Tx, known: int) -> int:
    if not driver.has_table(tx, "migrations"):
        return 0
    version: int = tx.value("SELECT max(version) FROM migrations")
    if version > known:
        raise DaguError(
            f"the store {driver.name} has schema version {version}, and this program knows only "
            f"{known}; it was left untouched, so upgrade dagu-py"
        )
    return version
