"""Finding DAGs for a person. The catalog is imported where it is used: `status` parses no YAML."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from dagu_common.text import shorten
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import records, schedules
from dagu_coordinator.store.transaction import Tx

if TYPE_CHECKING:
    from dagu_coordinator.catalog.dag_file import DagFile


def find(installation: Installation, reference: str) -> "DagFile":
    """For someone who may name any file that this process can read."""
    from dagu_coordinator.catalog import lookup

    return lookup.find(installation.catalog, reference)


def find_listed(installation: Installation, name: str) -> "DagFile":
    """For someone who may name only what is in the DAG folder."""
    from dagu_coordinator.catalog import lookup

    return lookup.find_listed(installation.catalog, name)


def find_small(installation: Installation, name: str) -> "DagFile | None":
    """`find_listed` for an event loop. It gives up where that would take long."""
    from dagu_coordinator.catalog import lookup

    return lookup.find_small(installation.catalog, name)


def find_to_run(installation: Installation, reference: str, name: str = "") -> "DagFile":
    """`find` for making a run, under another name than the DAG's own if one is given."""
    installation.catalog.follow_scheduler()
    file = find(installation, reference)
    return installation.catalog.load(file.path, name) if name else file


def listed(installation: Installation) -> list["DagFile"]:
    from dagu_coordinator.catalog import lookup

    return lookup.listed(installation.catalog)


def warnings_of(installation: Installation, file: "DagFile", *, unresolved: bool = False) -> Iterator[str]:
    from dagu_coordinator.schedule import file_warnings

    return file_warnings.warnings_of(installation.catalog, file, unresolved=unresolved)


def name_of(installation: Installation, reference: str) -> str:
    """The name that a DAG's runs are kept under. Its file need not exist any more."""

    def is_known(tx: Tx) -> bool:
        return records.has_runs(tx, reference) or schedules.dag_row(tx, reference) is not None

    if reference == shorten(reference, 512) and installation.store.read(is_known):
        return reference
    return listed_name(installation, find(installation, reference))


def listed_name(installation: Installation, file: "DagFile") -> str:
    """A broken file cannot say its name, but the scheduler may remember it."""
    if not file.error:
        return file.name
    row = installation.store.read(lambda tx: schedules.dag_row_at(tx, file.path))
    return row.name if row else file.name
