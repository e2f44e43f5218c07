"""Finding a DAG by its name, its file's stem, or its path."""

import os
from collections.abc import Iterator
from contextlib import suppress

from dagu_common.errors import DaguError, InvalidError, NotFoundError, UnavailableError
from dagu_common.text import did_you_mean, shorten
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.definition import SUFFIXES
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.catalog.rewrites import when_whole
from dagu_coordinator.store import definitions, schedules
from dagu_coordinator.store.store import Store

_SMALL_BYTES = 16 << 10


def find(catalog: Catalog, reference: str) -> DagFile:
    """For someone who may name any file that this process can read."""
    here = next(_files_for(reference), None)
    if here and _is_path(reference):
        return catalog.load(os.path.abspath(here))
    try:
        return find_listed(catalog, reference)
    except NotFoundError:
        if here and here != reference:
            return catalog.load(os.path.abspath(here))
        raise


def find_listed(catalog: Catalog, reference: str, beside: str = "") -> DagFile:
    """For a caller from outside. No name leads out of the DAG folder, or the folder `beside`."""
    folder = catalog.config.dags_dir
    if path := _listed_path(catalog, reference, beside):
        return catalog.load(path)
    # A scan costs as much as the folder is large, so one that still holds is not repeated.
    if (known := _named(catalog.files, reference)) and catalog.load(known.path) is known:
        return known
    when_whole(lambda: _scan_whole(catalog))
    files = catalog.files
    if found := _named(files, reference):
        return found if found.error else catalog.load(found.path)
    if (store := catalog.store()) and (scheduled := _scheduled(catalog, store, reference)):
        return scheduled
    hint = did_you_mean(reference, [file.name for file in files])
    raise NotFoundError(f'DAG "{shorten(reference, 200)}" was not found in {folder}{hint}')


def find_small(catalog: Catalog, stem: str) -> DagFile | None:
    """What `find_listed` gives, if that is quick enough for an event loop: a small file of that very name."""
    path = f"{catalog.config.dags_dir}/{stem}.yaml"
    try:
        small = "/" not in stem and os.path.getsize(path) <= _SMALL_BYTES and os.path.isfile(path)
    except (OSError, ValueError):
        return None
    with suppress(UnavailableError):  # It is being rewritten, and only a thread may wait for that.
        if small and not catalog.is_setting(path):
            return catalog.load_at_once(path)
    return None


def find_at_once(catalog: Catalog, reference: str, beside: str) -> Dag | None:
    """What `find_listed` would give, as far as that can be told without a scan or a wait."""
    path = _listed_path(catalog, reference, beside)
    with suppress(DaguError):
        found = catalog.load_at_once(path) if path else _named(catalog.files, reference)
        return found.dag if found else None
    return None


def listed(catalog: Catalog) -> list[DagFile]:
    """The folder's DAGs by name or, if it has none, those that the scheduler found in its own."""
    catalog.scan()
    files = catalog.files
    if not files and (store := catalog.store()):
        rows = store.read(schedules.present_dags)
        files = [catalog.load(row.path) for row in rows if os.path.isfile(row.path)]
    return sorted(files, key=lambda file: (file.name.lower(), file.path))


def _listed_path(catalog: Catalog, reference: str, beside: str) -> str | None:
    for root in filter(None, (beside, catalog.config.dags_dir)):
        inside = os.path.normpath(os.path.join(root, reference))
        if not inside.startswith(root.rstrip("/") + "/"):
            continue
        for path in _files_for(inside):
            if path.endswith(SUFFIXES) and not catalog.is_setting(path):
                return path
    return None


def _scan_whole(catalog: Catalog) -> None:
    """Files cannot say their names without base.yaml."""
    with suppress(InvalidError):
        catalog.base.read()
    catalog.scan()


def _named(files: list[DagFile], reference: str) -> DagFile | None:
    """A valid file, or else a broken one, or else one that is refused only for its name."""
    stem = _without_suffix(reference)
    found = [file for file in files if file.name == reference]
    if not found:
        found = [file for file in files if file.file_name == stem]
    return min(found, key=lambda file: (bool(file.error), bool(file.documents)), default=None)


def _scheduled(catalog: Catalog, store: Store, name: str) -> DagFile | None:
    """A DAG in the scheduler's folder, which may be another than ours or on another machine."""
    rows = store.read(schedules.present_dags)
    stem = _without_suffix(name)
    by_stem = (row for row in rows if _without_suffix(os.path.basename(row.path)) == stem)
    row = next((row for row in rows if row.name == name), None) or next(by_stem, None)
    if row is None:
        return None
    if row.path.startswith(catalog.config.dags_dir + "/") and catalog.files:
        return None  # Our own scan of that folder is the fresher.
    if os.path.isfile(row.path):
        return catalog.load(row.path)
    if row.error:
        return DagFile(row.path, error=row.error)
    if not row.definition:
        return None
    if not catalog.config.store_url:
        return None  # SQLite's scheduler is on this machine, so the file has just been removed.
    definition = store.read(lambda tx: definitions.load(tx, row.definition or ""))
    return DagFile(row.path, definition, catalog.loader.documents(definition))


def _is_path(reference: str) -> bool:
    return "/" in reference or reference.endswith(SUFFIXES)


def _files_for(path: str) -> Iterator[str]:
    return filter(os.path.isfile, (*(path + suffix for suffix in SUFFIXES), path))


def _without_suffix(name: str) -> str:
    return name.rpartition(".")[0] if name.endswith(SUFFIXES) else name
