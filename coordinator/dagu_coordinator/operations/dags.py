"""Finding a DAG by its name, its file's stem, or its path."""

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING

from dagu_common.errors import NotFoundError
from dagu_common.text import did_you_mean, shorten
from dagu_coordinator.installation import Installation
from dagu_coordinator.store import definitions, schedules
from dagu_coordinator.store.driver import Tx
from dagu_coordinator.store.store import sqlite_path

if TYPE_CHECKING:
    from dagu_coordinator.catalog import DagFile

_SUFFIXES = (".yaml", ".yml")
_SMALL_BYTES = 16 << 10


def find_as(installation: Installation, reference: str, name: str) -> "DagFile":
    """`find`, under another name than the DAG's own if one is given."""
    file = find(installation, reference)
    return installation.catalog.load(file.path, name) if name else file


def find(installation: Installation, reference: str) -> "DagFile":
    """For someone who may name any file that this process can read."""
    here = next(_files_for(reference), None)
    if here and _is_path(reference):
        return installation.catalog.load(os.path.abspath(here))
    try:
        return find_listed(installation, reference)
    except NotFoundError:
        if here and here != reference:
            return installation.catalog.load(os.path.abspath(here))
        raise


def find_listed(installation: Installation, reference: str, beside: str = "") -> "DagFile":
    """For a caller from outside. No name leads out of the DAG folder, or the folder `beside`."""
    catalog, folder = installation.catalog, installation.config.dags_dir
    for root in filter(None, (beside, folder)):
        inside = os.path.normpath(os.path.join(root, reference))
        if not inside.startswith(root.rstrip("/") + "/"):
            continue
        for path in _files_for(inside):
            if path.endswith(_SUFFIXES) and not catalog.is_setting(path):
                return catalog.load(path)
    # A scan costs as much as the folder is large, so one that still holds is not repeated.
    if (known := _named(catalog.files, reference)) and catalog.load(known.path) is known:
        return known
    catalog.scan()
    files = catalog.files
    if found := _named(files, reference):
        return found
    if _has_store(installation) and (scheduled := _scheduled(installation, reference)):
        return scheduled
    hint = did_you_mean(reference, [file.name for file in files])
    raise NotFoundError(f'DAG "{shorten(reference, 200)}" was not found in {folder}{hint}')


def find_small(installation: Installation, stem: str) -> "DagFile | None":
    """What `find_listed` gives, if that is quick enough for an event loop: a small file of that very name."""
    path = f"{installation.config.dags_dir}/{stem}.yaml"
    try:
        small = "/" not in stem and os.path.getsize(path) <= _SMALL_BYTES and os.path.isfile(path)
    except (OSError, ValueError):
        return None
    return installation.catalog.load(path) if small and not installation.catalog.is_setting(path) else None


def name_of(installation: Installation, reference: str) -> str:
    """The name that a DAG's runs are kept under. Its file need not exist any more."""

    def is_known(tx: Tx) -> bool:
        has_runs = tx.value("SELECT 1 FROM runs WHERE dag = ? LIMIT 1", reference)
        return bool(has_runs or schedules.dag_row(tx, reference))

    if reference == shorten(reference, 512) and installation.store.read(is_known):
        return reference
    return listed_name(installation, find(installation, reference))


def listed_name(installation: Installation, file: "DagFile") -> str:
    """A broken file cannot say its name, but the scheduler may remember it."""
    if not file.error:
        return file.name
    row = installation.store.read(lambda tx: schedules.dag_row_at(tx, file.path))
    return row.name if row else file.name


def listed(installation: Installation) -> list["DagFile"]:
    """The folder's DAGs by name or, if it has none, those that the scheduler found in its own."""
    catalog = installation.catalog
    catalog.scan()
    files = catalog.files
    if not files and _has_store(installation):
        rows = installation.store.read(lambda tx: schedules.select_dags(tx, "gone_at IS NULL"))
        files = [catalog.load(row.path) for row in rows if os.path.isfile(row.path)]
    return sorted(files, key=lambda file: (file.name.lower(), file.path))


def _named(files: list["DagFile"], reference: str) -> "DagFile | None":
    stem = _without_suffix(reference)
    found = [file for file in files if file.name == reference]
    if not found:
        found = [file for file in files if file.file_name == stem]
    return min(found, key=lambda file: bool(file.error), default=None)


def _scheduled(installation: Installation, name: str) -> "DagFile | None":
    """A DAG in the scheduler's folder, which may be another than ours or on another machine."""
    from dagu_coordinator.catalog import DagFile

    rows = installation.store.read(lambda tx: schedules.select_dags(tx, "gone_at IS NULL"))
    stem = _without_suffix(name)
    by_stem = (row for row in rows if _without_suffix(os.path.basename(row.path)) == stem)
    row = next((row for row in rows if row.name == name), None) or next(by_stem, None)
    if row is None:
        return None
    if row.path.startswith(installation.config.dags_dir + "/") and installation.catalog.files:
        return None  # Our own scan of that folder is the fresher.
    if os.path.isfile(row.path):
        return installation.catalog.load(row.path)
    if row.error:
        return DagFile(row.path, error=row.error)
    if not row.definition:
        return None
    if not installation.config.store_url:
        return None  # SQLite's scheduler is on this machine, so the file has just been removed.
    definition = installation.store.read(lambda tx: definitions.load(tx, row.definition or ""))
    return DagFile(row.path, definition, installation.loader.documents(definition))


def _has_store(installation: Installation) -> bool:
    return bool(installation.config.store_url) or os.path.exists(sqlite_path(installation.config))


def _is_path(reference: str) -> bool:
    return "/" in reference or reference.endswith(_SUFFIXES)


def _files_for(path: str) -> Iterator[str]:
    return filter(os.path.isfile, (*(path + suffix for suffix in _SUFFIXES), path))


def _without_suffix(name: str) -> str:
    return name.rpartition(".")[0] if name.endswith(_SUFFIXES) else name
