"""What keeps DAGs from being scheduled, across the whole installation."""

import json
from collections.abc import Collection, Iterable, Iterator

from dagu_coordinator.store import (
    breakers,
    calendars,
    catalog_state,
    channels,
    lease,
    outlooks,
    schedules,
    triggers,
)
from dagu_coordinator.store.catalog_state import Kind, Trouble
from dagu_coordinator.store.transaction import Tx

_NAMED = 5


def gather(tx: Tx, here: Iterable[Trouble] = ()) -> list[Trouble]:
    """The scheduler's, after those that this process sees in its own DAG folder."""
    found = list(here)
    if lease.active(tx):
        found += catalog_state.troubles(tx)
        if not any(each.kind is Kind.BASE_CONFIG for each in found) and (names := schedules.invalid_dags(tx)):
            found.append(Trouble(Kind.INVALID_DAGS, f"invalid, and so not scheduled: {_some(names)}"))
        found += _of_alerts(tx)
        found += (
            Trouble(Kind.FILE_TRIGGERS, f"a trigger of {dag} cannot look for files: {fault}")
            for dag, fault in triggers.failing_watches(tx)
        )
        if errors := list(calendars.errors(tx).values()):
            found.append(Trouble(Kind.CALENDARS, f"{_some(errors)}; slots that need it are skipped"))
    if pause := lease.read(tx).maintenance.pause:
        found.append(Trouble(Kind.PAUSED, f"everything was paused {pause}"))
    if overdue := outlooks.overdue(tx):
        found.append(Trouble(Kind.OVERDUE_DAGS, f"overdue for a success: {_some(overdue)}"))
    if tripped := breakers.tripped(tx):
        found.append(Trouble(Kind.OPEN_BREAKERS, f"the circuit breaker is open for {_some(tripped)}"))
    return list(dict.fromkeys(found))


def _of_alerts(tx: Tx) -> Iterator[Trouble]:
    names = lease.policy(tx).channels
    for row in (each for each in channels.named(tx, names) if each.fault):
        yield Trouble(
            Kind.CHANNELS, f"the channel {row.name} is failing, and its events are kept: {row.fault}"
        )
    unknown = {
        to: dag
        for notify, dag in outlooks.notify_keys(tx).items()
        for to, _ in json.loads(notify)
        if to not in names
    }
    for name, dag in list(unknown.items())[:_NAMED]:
        yield Trouble(Kind.UNKNOWN_CHANNELS, f'the scheduler has no channel "{name}", which {dag} notifies')


def _some(names: Collection[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(sorted(names)[:_NAMED]) + more
