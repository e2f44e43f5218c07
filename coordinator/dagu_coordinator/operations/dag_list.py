"""Lists of DAGs. They come from the catalog's last scan, and only one page is looked up in the store."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo
from functools import partial
from typing import NamedTuple

from dagu_common.config import Config
from dagu_common.text import shorten
from dagu_common.workflow.dag import Dag
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import history, scheduling
from dagu_coordinator.operations.reasons import why_waiting
from dagu_coordinator.schedule.rules import STOP
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import breakers, lease, outlooks, schedules, summaries
from dagu_coordinator.store.breaker_state import Breaker, Circuit
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.search import newest_run
from dagu_coordinator.store.transaction import Tx


class Standing(NamedTuple):
    file: DagFile
    name: str  # What its runs are kept under, which a broken file cannot say.
    suspended: bool
    entries: list[scheduling.EntryView]
    breaker: Breaker | None
    latest: Attempt | None
    results: list[summaries.Result]  # Oldest first.
    is_overdue: bool
    waiting: str = ""  # Why the latest run is still queued, if it is.

    @property
    def dag(self) -> Dag | None:
        return None if self.file.error else self.file.dag

    @property
    def next_run(self) -> int | None:
        return scheduling.next_run(self.entries)

    @property
    def tripped(self) -> bool:
        return self.breaker is not None and self.breaker.state is not Circuit.CLOSED


class Activity(NamedTuple):
    running: set[str]
    suspended: set[str]
    scheduler_active: bool
    catchup: schedules.Progress | None


def matching(installation: Installation, text: str, labels: Iterable[str], *, active: bool) -> list[DagFile]:
    """As with runs, every label must match, and `team` matches `team=data` too."""
    files = installation.catalog.files
    if text := text.strip().lower():
        files = [file for file in files if text in file.name.lower() or text in file.file_name.lower()]
    if wanted := {label.lower() for label in labels}:
        files = [file for file in files if wanted <= _label_forms(file)]
    if active:
        paused = installation.store.read(summaries.suspended)
        files = [file for file in files if _is_scheduled(file) and file.name not in paused]
    return files


def ordered(
    installation: Installation, files: Iterable[DagFile], *, by_next_run: bool, descending: bool
) -> list[DagFile]:
    """DAGs without a next run come last, in either direction."""
    by_name = sorted(files, key=lambda file: file.name.lower(), reverse=descending and not by_next_run)
    if not by_next_run:
        return by_name
    due = installation.store.read(lambda tx: schedules.next_slots(tx, except_entry=STOP))
    firing = [file for file in by_name if file.name in due]
    firing.sort(key=lambda file: due[file.name], reverse=descending)
    return firing + [file for file in by_name if file.name not in due]


def standings(installation: Installation, files: Sequence[DagFile], results: int = 0) -> list[Standing]:
    """With up to `results` recent results for each."""

    def read(tx: Tx) -> list[Standing]:
        zone = scheduling.zone_in_force(tx, installation.config)
        found = tx.together(
            partial(_standing, config=installation.config, file=file, zone=zone, results=results)
            for file in files
        )
        why = why_waiting(tx, [each.latest for each in found if each.latest])
        return [each._replace(waiting=why.get(each.latest.id, "")) if each.latest else each for each in found]

    history.repair(installation)
    return installation.store.read(read)


def activity(installation: Installation) -> Activity:
    def read(tx: Tx) -> Activity:
        active = lease.active(tx) is not None
        return Activity(summaries.running(tx), summaries.suspended(tx), active, schedules.progress(tx))

    history.repair(installation)
    return installation.store.read(read)


def failing(installation: Installation) -> set[str]:
    return installation.store.read(summaries.failing)


def all_labels(installation: Installation) -> list[str]:
    return sorted({label for file in installation.catalog.files for label in _labels(file)})


def _standing(tx: Tx, config: Config, file: DagFile, zone: tzinfo, results: int) -> Standing:
    row = scheduling.row_of(tx, file)
    name, suspended = row.name if row else shorten(file.name, 512), bool(row and row.suspended)
    paused = "paused_manual" if suspended else ""
    entries = [] if file.error else scheduling.entry_views(tx, config, name, file.dag, zone, paused, 1)
    recent = summaries.recent_results(tx, name, results) if results else []
    return Standing(
        file,
        name,
        suspended,
        entries,
        breakers.load(tx, name),
        newest_run(tx, name),
        recent,
        name in outlooks.overdue(tx),
    )


def _is_scheduled(file: DagFile) -> bool:
    return not file.error and file.dag.schedule is not None


def _labels(file: DagFile) -> tuple[str, ...]:
    return file.documents[""].labels if file.documents else ()


def _label_forms(file: DagFile) -> set[str]:
    return {form for label in _labels(file) for form in (label.lower(), label.lower().partition("=")[0])}
