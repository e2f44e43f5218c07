"""Finding a DAG by its name, its file's stem, or its path."""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

from dagu_common.errors import DaguError, InvalidError, NotFoundError, UnavailableError
from dagu_common.text import did_you_mean, shorten
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import definitions, schedules
from dagu_coordinator.store.driver import Tx

if TYPE_CHECKING:
    from dagu_common.workflow.dag import Dag
    from dagu_coordinator.catalog.catalog import Catalog
    from dagu_coordinator.catalog.dag_file import DagFile

_SUFFIXES = (".yaml", ".yml")
_SMALL_BYTES = 16 << 10


def find_to_run(installation: Installation, reference: str, name: str = "") -> "DagFile":
    """`find` for making a run, under another name than the DAG's own if one is given."""
    follow_scheduler(installation)
    file = find(installation, reference)
    return installation.catalog.load(file.path, name) if name else file


def follow_scheduler(installation: Installation) -> None:
    """From here on, DAGs inherit from the scheduler's base.yaml, unless this process was given its own."""
    from dagu_coordinator.catalog.base_config import published

    if installation.has_store:
        installation.catalog.base.compare_with(installation.store.read(published))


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
    from dagu_coordinator.catalog.rewrites import when_whole

    catalog, folder = installation.catalog, installation.config.dags_dir
    if path := _listed_path(installation, reference, beside):
        return catalog.load(path)
    # A scan costs as much as the folder is large, so one that still holds is not repeated.
    if (known := _named(catalog.files, reference)) and catalog.load(known.path) is known:
        return known
    when_whole(lambda: _scan_whole(catalog))
    files = catalog.files
    if found := _named(files, reference):
        return found if found.error else catalog.load(found.path)
    if installation.has_store and (scheduled := _scheduled(installation, reference)):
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
    with suppress(UnavailableError):  # It is being rewritten, and only a thread may wait for that.
        if small and not installation.catalog.is_setting(path):
            return installation.catalog.load_at_once(path)
    return None


def warnings_of(installation: Installation, file: "DagFile", *, unresolved: bool = False) -> Iterator[str]:
    """Lines such as `path: warning: ...` about a file that loads."""
    from dagu_coordinator.schedule import file_warnings

    def child(reference: str) -> "Dag | None":
        catalog = installation.catalog
        path = _listed_path(installation, reference, os.path.dirname(file.path))
        with suppress(DaguError):
            found = catalog.load_at_once(path) if path else _named(catalog.files, reference)
            return found.dag if found else None
        return None

    return file_warnings.warnings_of(file, installation.config.zone, child, unresolved=unresolved)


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
    if not files and installation.has_store:
        rows = installation.store.read(lambda tx: schedules.select_dags(tx, "gone_at IS NULL"))
        files = [catalog.load(row.path) for row in rows if os.path.isfile(row.path)]
    return sorted(files, key=lambda file: (file.name.lower(), file.path))


def _listed_path(installation: Installation, reference: str, beside: str) -> str | None:
    for root in filter(None, (beside, installation.config.dags_dir)):
        inside = os.path.normpath(os.path.join(root, reference))
        if not inside.startswith(root.rstrip("/") + "/"):
            continue
        for path in _files_for(inside):
            if path.endswith(_SUFFIXES) and not installation.catalog.is_setting(path):
                return path
    return None


def _scan_whole(catalog: "Catalog") -> None:
    """Files cannot say their names without base.yaml."""
    with suppress(InvalidError):
        catalog.base.read()
    catalog.scan()


def _named(files: list["DagFile"], reference: str) -> "DagFile | None":
    """A valid file, or else a broken one, or else one that is refused only for its name."""
    stem = _without_suffix(reference)
    found = [file for file in files if file.name == reference]
    if not found:
        found = [file for file in files if file.file_name == stem]
    return min(found, key=lambda file: (bool(file.error), bool(file.documents)), default=None)


def _scheduled(installation: Installation, name: str) -> "DagFile | None":
    """A DAG in the scheduler's folder, which may be another than ours or on another machine."""
    from dagu_coordinator.catalog.dag_file import DagFile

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


def _is_path(reference: str) -> bool:
    return "/" in reference or reference.endswith(_SUFFIXES)


def _files_for(path: str) -> Iterator[str]:
    return filter(os.path.isfile, (*(path + suffix for suffix in _SUFFIXES), path))


def _without_suffix(name: str) -> str:
    return name.rpartition(".")[0] if name.endswith(_SUFFIXES) else name
