"""Routes about events, and the channels that they go to."""

from typing import Annotated, Any, NotRequired, cast

from fastapi import APIRouter, Query
from typing_extensions import TypedDict

from dagu_common.errors import InvalidError
from dagu_common.protocol.event_types import event_types
from dagu_coordinator.operations import alerts
from dagu_coordinator.store.events import Wanted
from dagu_coordinator.web.api.dependencies import PageSize, Reading, Running, Words, split

router = APIRouter(tags=["events"])
Position = Annotated[str, Query(pattern="^[0-9]{0,18}$")]
Seconds = Annotated[int | None, Query(ge=0, le=10**12, description="Since the Unix epoch.")]


class Event(TypedDict):
    id: str
    type: str
    time: str
    message: str
    dag: NotRequired[str]
    dagRunId: NotRequired[str]
    workerId: NotRequired[str]
    url: NotRequired[str]
    status: NotRequired[str]
    actor: NotRequired[str]
    origin: NotRequired[str]


class EventPage(TypedDict):
    events: list[Event]
    nextCursor: NotRequired[str]


@router.get("/events")
def list_events(
    installation: Reading,
    type: Words = None,
    dag: str = "",
    run_id: Annotated[str, Query(alias="dagRunId")] = "",
    since: Annotated[Seconds, Query(alias="fromDate")] = None,
    until: Annotated[Seconds, Query(alias="toDate")] = None,
    cursor: Position = "",
    newest_first: Annotated[bool, Query(alias="newestFirst")] = False,
    limit: PageSize = 100,
) -> EventPage:
    """Oldest first, with a `nextCursor` to ask for what happens later.

    With `newestFirst` it leads back, and ends.
    """
    try:
        wanted = Wanted(
            event_types(split(type)), dag, run_id, since and since * 1000, until and until * 1000 + 999
        )
    except ValueError as error:
        raise InvalidError(str(error)) from None
    if newest_first:
        found = alerts.newest(installation, wanted, int(cursor or 0), limit)
        position = found[-1].id if len(found) == limit else None
    else:
        found, position = alerts.following(installation, wanted, int(cursor or 0), limit)
    page: EventPage = {"events": cast(list[Event], alerts.records_of(installation, found))}
    return page if position is None else {**page, "nextCursor": str(position)}


@router.get("/channels")
def list_channels(installation: Reading) -> dict[str, list[dict[str, Any]]]:
    """The scheduler's notification channels, under `channels`."""
    return {"channels": list(map(alerts.channel_record, alerts.list_channels(installation)))}


@router.post("/channels/{name}/test")
def test_channel(installation: Running, name: str) -> None:
    """Send a message from this server, with its settings."""
    alerts.test_channel(installation, name)


@router.post("/channels/{name}/skip")
def skip_channel(installation: Running, name: str) -> None:
    """Give up what it has not delivered."""
    alerts.skip(installation, name)
