"""The numbers that monitoring asks for. They come from the store, so every server gives the same ones."""

from dagu_common.clock import to_datetime, to_instant
from dagu_coordinator.operations import scheduling
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import aggregates
from dagu_coordinator.store.transaction import Tx


def present(installation: Installation) -> aggregates.Present:
    return installation.store.read(aggregates.present)


def today(installation: Installation) -> aggregates.Today:
    def read(tx: Tx) -> aggregates.Today:
        local = to_datetime(tx.now, scheduling.zone_in_force(tx, installation.config))
        return aggregates.today(tx, to_instant(local.replace(hour=0, minute=0, second=0, microsecond=0)))

    return installation.store.read(read)
