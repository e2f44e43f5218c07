"""Lists of DAGs. They come from the catalog's last scan, and only one page is looked up in the store."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo
from typing import NamedTuple

from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import history, scheduling
from dagu_coordinator.schedule.rules import STOP
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import schedules, summaries
from dagu_coordinator.store.driver import Tx
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.search import newest_run


class Standing(NamedTuple):
    file: DagFile
    name: str
    suspended: bool
    next_run: int | None
    latest: Attempt | None
    waiting: str = ""  # Why that run is still queued, if it is.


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
    sql = f"""SELECT dag, min(next_slot) FROM entries JOIN dags ON name = dag
              WHERE next_slot IS NOT NULL AND entry <> ? AND {schedules.FIRING} GROUP BY dag"""
    due: dict[str, int] = dict(installation.store.read(lambda tx: tx.rows(sql, STOP)))
    firing = [file for file in by_name if file.name in due]
    firing.sort(key=lambda file: due[file.name], reverse=descending)
    return firing + [file for file in by_name if file.name not in due]


def standings(installation: Installation, files: Sequence[DagFile]) -> list[Standing]:
    def read(tx: Tx) -> list[Standing]:
        zone = scheduling.zone_in_force(tx, installation.config)
        found = [_standing(tx, file, zone) for file in files]
        why = history.why_waiting(tx, [each.latest for each in found if each.latest])
        return [each._replace(waiting=why.get(each.latest.id, "")) if each.latest else each for each in found]

    history.repair(installation)
    return installation.store.read(read)


def all_labels(installation: Installation) -> list[str]:
    return sorted({label for file in installation.catalog.files for label in _labels(file)})


def _standing(tx: Tx, file: DagFile, zone: tzinfo) -> Standing:
    row = scheduling.row_of(tx, file)
    name, suspended = row.name if row else file.name, bool(row and row.suspended)
    fires = _is_scheduled(file) and not suspended
    entries = scheduling.entry_views(tx, name, file.dag, zone, "", 1) if fires else []
    return Standing(file, name, suspended, scheduling.next_run(entries), newest_run(tx, name))


def _is_scheduled(file: DagFile) -> bool:
    return not file.error and file.dag.schedule is not None


def _labels(file: DagFile) -> tuple[str, ...]:
    return file.documents[""].labels if file.documents else ()


def _label_forms(file: DagFile) -> set[str]:
    return {form for label in _labels(file) for form in (label.lower(), label.lower().partition("=")[0])}
