"""Suspending and resuming one entry of a schedule."""

from dagu_common.errors import NotFoundError
from dagu_common.protocol.event_types import EventType
from dagu_common.text import shorten
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import scheduling
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import entry_pauses, schedules
from dagu_coordinator.store.slot_records import EntryPause
from dagu_coordinator.store.transaction import Tx


def suspend(installation: Installation, file: DagFile, entry: str) -> None:
    name, key = _find(installation, file, entry)

    def pause(tx: Tx) -> None:
        schedules.ensure_dag(tx, name, shorten(file.path, 4096))
        pauses = entry_pauses.load(tx, name)
        entry_pauses.save(
            tx, name, pauses, pauses | {key: pauses.get(key, EntryPause())._replace(suspended=1)}
        )
        schedules.wake(tx, name)
        by.did(tx, EventType.DAG_SUSPENDED, f"suspended the entry {entry} of {name}", name)

    by = actor()
    installation.store.write(pause)


def resume(installation: Installation, file: DagFile, entry: str, *, catchup: bool = True) -> bool:
    """Returns whether it was suspended."""
    name, key = _find(installation, file, entry)

    def unpause(tx: Tx) -> bool:
        pauses = entry_pauses.load(tx, name)
        if key not in pauses or not pauses[key].suspended:
            return False
        resumed = EntryPause(0, tx.now, pauses[key].forgo_until if catchup else tx.now)
        entry_pauses.save(tx, name, pauses, pauses | {key: resumed})
        schedules.wake(tx, name)
        by.did(tx, EventType.DAG_RESUMED, f"resumed the entry {entry} of {name}", name)
        return True

    by = actor()
    return installation.store.write(unpause)


def _find(installation: Installation, file: DagFile, entry: str) -> tuple[str, str]:
    """The DAG's name and the entry's key. An `id` comes before a built-in name such as `default`."""
    view = scheduling.show(installation, file, upcoming=0, slots=0)
    rules = [each.rule for each in view.entries]
    keys = {rule.label: rule.key for rule in rules} | {rule.key: rule.key for rule in rules}
    if entry not in keys:
        known = shorten(", ".join(rule.label for rule in rules), 500) or "none"
        raise NotFoundError(f'{view.name} has no schedule entry "{shorten(entry, 100)}"; it has {known}')
    return view.name, keys[entry]
