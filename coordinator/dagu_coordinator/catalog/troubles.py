"""What keeps DAGs from being scheduled, across the whole installation."""

from collections.abc import Collection, Iterable

from dagu_coordinator.store import breakers, catalog_state, lease, schedules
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
    if tripped := breakers.tripped(tx):
        found.append(Trouble(Kind.OPEN_BREAKERS, f"the circuit breaker is open for {_some(tripped)}"))
    return list(dict.fromkeys(found))


def _some(names: Collection[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(sorted(names)[:_NAMED]) + more
