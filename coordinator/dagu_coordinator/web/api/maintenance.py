"""Routes about what holds work back: pools, the pause, and cordons."""

from contextlib import suppress
from typing import Annotated, cast

from fastapi import APIRouter, Path

from dagu_common import clock
from dagu_common.errors import InvalidError
from dagu_common.text import shorten
from dagu_coordinator.operations import maintenance, pools, scheduling
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.maintenance import Hold
from dagu_coordinator.web.api import bodies, system_responses
from dagu_coordinator.web.api.dependencies import Reading, Running

router = APIRouter(tags=["system"])
_Worker = Annotated[str, Path(alias="workerId", description="Its id, or `local` for the scheduler's own.")]


@router.get("/pools")
def list_pools(installation: Reading) -> dict[str, list[system_responses.Pool]]:
    """Pools, rate limits and the locks in use, with their holders and waiters, under `pools`."""
    return {
        "pools": [cast(system_responses.Pool, pools.record_of(each)) for each in pools.overview(installation)]
    }


@router.get("/maintenance")
def get_maintenance(installation: Reading) -> system_responses.Maintenance:
    """The pause, if there is one, and the cordons by worker."""
    state = maintenance.state(installation)
    view: system_responses.Maintenance = {
        "paused": state.pause is not None,
        "cordons": {worker: hold_view(hold) for worker, hold in state.cordons.items()},
    }
    if state.pause:
        view["pause"] = hold_view(state.pause)
    return view


@router.post("/pause")
def pause(installation: Running, body: bodies.Pause | None = None) -> system_responses.Maintenance:
    """Fire no schedule or trigger, and start no queued run. What is running goes on."""
    body = body or bodies.Pause()
    maintenance.pause(installation, body.reason, _end(installation, body.until) if body.until else None)
    return get_maintenance(installation)


@router.post("/unpause")
def unpause(installation: Running) -> system_responses.Maintenance:
    """End the pause, if there is one."""
    maintenance.unpause(installation)
    return get_maintenance(installation)


@router.post("/workers/{workerId:path}/cordon")
def cordon(
    installation: Running, worker: _Worker, body: bodies.Cordon | None = None
) -> system_responses.Maintenance:
    """Give a worker no new runs, through its restarts too."""
    maintenance.cordon(installation, worker, body.reason if body else "")
    return get_maintenance(installation)


@router.post("/workers/{workerId:path}/uncordon")
def uncordon(installation: Running, worker: _Worker) -> system_responses.Maintenance:
    """Give a worker runs again, if it was cordoned."""
    maintenance.uncordon(installation, worker)
    return get_maintenance(installation)


def hold_view(hold: Hold) -> system_responses.Hold:
    return cast(system_responses.Hold, maintenance.record_of(hold))


def _end(installation: Installation, text: str) -> int:
    with suppress(ValueError, OverflowError):
        return clock.now() + clock.parse_duration(text)
    with suppress(ValueError, OverflowError):
        return clock.parse_instant(text, scheduling.zone_of(installation))
    raise InvalidError(f'until: "{shorten(text, 60)}" is neither a duration such as 2h nor an RFC 3339 time')
