"""Telling the store what the catalog holds, so that a tick needs nothing but the store."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from dagu_common.text import shorten
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.runs import inputs
from dagu_coordinator.schedule import alerts
from dagu_coordinator.schedule.triggers import completions
from dagu_coordinator.store import (
    breakers,
    catalog_state,
    definitions,
    lease,
    outlooks,
    renames,
    retention,
    schedules,
    triggers,
)
from dagu_coordinator.store.catalog_state import CatalogState
from dagu_coordinator.store.records import label_column
from dagu_coordinator.store.schedules import DagRow
from dagu_coordinator.store.transaction import Tx, UnstorableError


class Change(NamedTuple):
    name: str
    file: DagFile | None  # None if it is gone.


def changes(rows: Iterable[DagRow], files: Sequence[DagFile], renamed: Collection[str] = ()) -> list[Change]:
    """Of the names that are being `renamed`, the files may tell what is no longer so."""
    known = {row.name: row for row in rows}
    names = {row.path: row.name for row in known.values() if row.gone_at is None}
    present = {file.name: file for file in files if not file.error}
    # A broken file cannot say its own name, so it keeps the one it had.
    for file in sorted((file for file in files if file.error), key=lambda file: file.path not in names):
        name = names.get(file.path, shorten(file.file_name, 128))
        if name not in known or known[name].path == shorten(file.path, 4096):  # Nor does it take another's.
            present.setdefault(name, file)
    gone = [Change(name, None) for name, row in known.items() if name not in present and row.gone_at is None]
    found = gone + [Change(name, file) for name, file in present.items() if _differs(known.get(name), file)]
    return [each for each in found if each.name not in renamed]


def apply(tx: Tx, term: int, found: Iterable[Change], *, first: bool) -> None:
    """On the `first` look of a term, an edit may date from any time since the last holder's last tick."""
    held, renamed = lease.check(tx, term), renames.names(tx)
    for name, file in (each for each in found if each.name not in renamed):
        if file is None:
            schedules.update_dag(tx, name, gone_at=tx.now)
        else:
            _save_or_refuse(tx, name, file, held.last_tick if first else tx.now)
        schedules.wake(tx, name)


def publish(tx: Tx, term: int, state: CatalogState) -> None:
    lease.check(tx, term)
    alerts.of_troubles(tx, state.troubles)
    catalog_state.save(tx, state)


def wake_all(tx: Tx, term: int) -> None:
    """Have every schedule looked at again, since a new holder's time zone may differ."""
    last_tick = lease.check(tx, term).last_tick
    # Like an edit, a new zone must not reach back into time that the last holder covered.
    schedules.wake_all(tx, last_tick)


def _differs(row: DagRow | None, file: DagFile) -> bool:
    if row is None or row.gone_at is not None:
        return True
    if row.path != shorten(file.path, 4096) or row.error != file.error:
        return True
    return not file.error and row.definition != file.valid()[0].hash


def _save_or_refuse(tx: Tx, name: str, file: DagFile, changed_at: int) -> None:
    try:
        with tx.savepoint():
            _save(tx, name, file, changed_at)
    except UnstorableError as error:
        _save(tx, name, DagFile(file.path, error=shorten(f"{file.path}:1:1: {error}", 1000)), changed_at)


def _save(tx: Tx, name: str, file: DagFile, changed_at: int) -> None:
    before, path = schedules.dag_row(tx, name), shorten(file.path, 4096)
    schedules.ensure_dag(tx, name, path)
    schedules.update_dag(tx, name, path=path, error=file.error, gone_at=None)
    if file.error:
        if not before or not before.error:
            alerts.of_broken_file(tx, name, file.error)
        return
    definition, dag = file.valid()
    definitions.save(tx, definition)
    resumed_at = before.resumed_at if before and before.firing else tx.now
    schedules.update_dag(tx, name, definition=definition.hash, changed_at=changed_at, resumed_at=resumed_at)
    if before:
        definitions.drop_unused(tx, [before.definition or ""])
    retention.propose(tx, name, inputs.keep_of(dag))
    labels, every = (
        label_column(shorten(each, 255) for each in dag.labels),
        dag.expect and dag.expect.success_every,
    )
    outlooks.configure(tx, name, labels, inputs.notify_of(dag), every or 0)
    if dag.triggers or before:
        triggers.configure(
            tx, name, completions.sources_of(dag), [each.key for each in dag.triggers if each.file]
        )
    if dag.circuit_breaker:
        breakers.configure(tx, name, dag.circuit_breaker.threshold, dag.circuit_breaker.reset_after)
    elif before:
        breakers.remove(tx, name)
