"""What is not an error, but should be said where someone is looking: of the installation, a file or a run."""

import os
from collections.abc import Iterator
from contextlib import suppress

from dagu_common.errors import InvalidError
from dagu_common.text import read_text, shorten
from dagu_common.workflow.definition import MAX_FILE_BYTES
from dagu_coordinator.catalog import troubles
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import (
    breakers,
    catalog_state,
    definitions,
    entry_pauses,
    lease,
    outlooks,
    runs,
    schedules,
    triggers,
)
from dagu_coordinator.store.catalog_state import Trouble
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx


def of_installation(installation: Installation) -> list[Trouble]:
    return installation.store.read(lambda tx: troubles.gather(tx, installation.catalog.troubles))


def is_overdue(installation: Installation, name: str) -> bool:
    return name in installation.store.read(outlooks.overdue)


def of_dag(installation: Installation, name: str) -> list[str]:
    """Why its schedule is not firing, as far as the scheduler has seen."""

    def read(tx: Tx) -> Iterator[str]:
        if (row := schedules.dag_row(tx, name)) and row.gone_at is None:
            if row.error and lease.active(tx):
                yield "its file is invalid, so it is not scheduled: " + row.error.partition("\n")[0]
            if row.suspended:
                yield "its schedule is suspended"
            if any(pause.suspended for pause in entry_pauses.load(tx, name).values()):
                yield "an entry of its schedule is suspended; `dagu schedule show` says which"
        if name in outlooks.overdue(tx):
            yield "it is overdue: it has not succeeded as often as expect.success_every says"
        yield from (
            f"a trigger cannot look for files: {each.fault}"
            for each in triggers.watches(tx, name)
            if each.fault
        )
        if (breaker := breakers.load(tx, name)) and breaker.state != "closed":
            yield "its circuit breaker is open, so its slots are skipped"

    return installation.store.read(lambda tx: list(read(tx)))


def of_edits(installation: Installation, run: Attempt, *, children: bool = True) -> list[str]:
    """A retry uses the files as they were when the run was created. So does a restart, but for `children`."""

    def edited(tx: Tx, dag: str, definition: str) -> Iterator[str]:
        frozen, row = definitions.load(tx, definition), schedules.dag_row(tx, dag)
        listed = definitions.load(tx, row.definition).source if row and row.definition else None
        path = row.path if row and not os.path.exists(frozen.path) else frozen.path
        if _differs(path, listed, frozen.source):
            yield path
        base = catalog_state.base(tx) if lease.active(tx) else None
        base_path = base.path if base else installation.config.base_config
        if _differs(base_path, base and base.text, frozen.base):
            yield base_path

    def read(tx: Tx) -> dict[str, None]:
        below = runs.definitions_below(tx, run.run, limit=50) if children else []
        return dict.fromkeys(
            path for each in [(run.dag, run.definition), *below] for path in edited(tx, *each)
        )

    changes = [f"{path} has changed since this run was created" for path in installation.store.read(read)]
    if run.dependencies and (path := _newer_dependency(installation, run)):
        changes.append(f"the dependency {shorten(path, 200)} was written after this run was created")
    return [
        f"{each}, and the run keeps it as it was; start a new run, or retry with --current, to use the edit"
        for each in changes
    ]


def _newer_dependency(installation: Installation, run: Attempt) -> str:
    from dagu_coordinator.runs import dependencies

    definition = installation.store.read(lambda tx: definitions.load(tx, run.definition))
    with suppress(InvalidError):  # They may not be on this machine.
        found = dependencies.find(installation.config, definition, installation.loader.load(definition))
        return next((each.path for each in found if each.changed_at // 10**6 > run.created_at), "")
    return ""


def _differs(path: str, copy: str | None, frozen: str) -> bool:
    """`copy` is the scheduler's, for a file that is not on this machine."""
    with suppress(InvalidError):
        return read_text(path, MAX_FILE_BYTES) != frozen
    return copy not in (None, frozen)
