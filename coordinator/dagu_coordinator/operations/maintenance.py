"""Pausing everything, and keeping work off a worker."""

from typing import Any

from dagu_common.clock import rfc3339
from dagu_common.errors import InvalidError, NotFoundError
from dagu_common.protocol.event_types import EventType
from dagu_common.text import did_you_mean, shorten
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.runs import wakeups
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import lease, lifecycle, maintenance, workers
from dagu_coordinator.store.maintenance import Hold, Maintenance
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx

_MAX_REASON_BYTES, _MAX_CORDONS = 500, 1000


def state(installation: Installation) -> Maintenance:
    return installation.store.read(lease.read).maintenance


def pause(installation: Installation, reason: str, until: int | None) -> Hold:
    """Pausing again replaces the reason and the end."""

    def write(tx: Tx) -> Hold:
        if until is not None and until <= tx.now:
            raise InvalidError(f"{rfc3339(until)} has already passed")
        hold = Hold(by.name, tx.now, _one_line(reason), until)
        maintenance.save(tx, lease.read(tx).maintenance._replace(pause=hold))
        by.did(tx, EventType.SYSTEM_PAUSED, ": ".join(filter(None, ("paused everything", hold.reason))))
        return hold

    by = actor()
    return installation.store.write(write)


def unpause(installation: Installation) -> bool:
    """Returns whether it was paused."""

    def write(tx: Tx) -> bool:
        if was_paused := lease.read(tx).maintenance.pause is not None:
            wakeups.unpause(tx)
            by.did(tx, EventType.SYSTEM_UNPAUSED, "ended the pause")
        return was_paused

    by = actor()
    return installation.store.write(write)


def cordon(installation: Installation, worker_id: str, reason: str) -> Hold:
    """A slip in the id must not pass for a cordon, so the worker has to be known."""

    def write(tx: Tx) -> Hold:
        before = lease.read(tx).maintenance
        if held := before.cordons.get(worker_id):
            return held
        if worker_id not in (known := {each.worker_id for each in workers.everyone(tx)}):
            raise NotFoundError(
                f'there is no worker "{shorten(worker_id, 80)}"{did_you_mean(worker_id, known)}'
            )
        if len(before.cordons) >= _MAX_CORDONS:
            raise InvalidError(f"{_MAX_CORDONS:,} workers are cordoned, which is the limit")
        hold = Hold(by.name, tx.now, _one_line(reason))
        maintenance.save(tx, before._replace(cordons={**before.cordons, worker_id: hold}))
        by.did(tx, EventType.WORKER_CORDONED, ": ".join(filter(None, (f"cordoned {worker_id}", hold.reason))))
        return hold

    by = actor()
    return installation.store.write(write)


def uncordon(installation: Installation, worker_id: str) -> bool:
    """Returns whether it was cordoned."""

    def write(tx: Tx) -> bool:
        before = lease.read(tx).maintenance
        others = {name: hold for name, hold in before.cordons.items() if name != worker_id}
        if was_cordoned := worker_id in before.cordons:
            maintenance.save(tx, before._replace(cordons=others))
            by.did(tx, EventType.WORKER_UNCORDONED, f"uncordoned {worker_id}")
        return was_cordoned

    by = actor()
    return installation.store.write(write)


def running_on(installation: Installation, worker_id: str) -> list[Attempt]:
    """On any of its processes."""

    def read(tx: Tx) -> list[Attempt]:
        own = (each for each in workers.everyone(tx) if each.worker_id == worker_id)
        return [attempt for each in own for attempt in lifecycle.running_on(tx, each.instance)]

    return installation.store.read(read)


def record_of(hold: Hold) -> dict[str, Any]:
    """As the CLI and the API give it."""
    return {
        "by": hold.by,
        "at": rfc3339(hold.at),
        "reason": hold.reason,
        "until": rfc3339(hold.until) if hold.until else "",
    }


def _one_line(reason: str) -> str:
    """It is shown in tables."""
    return shorten(" ".join(reason.split()), _MAX_REASON_BYTES)
