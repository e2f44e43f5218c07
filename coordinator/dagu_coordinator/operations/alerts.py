"""Reading events, and looking after the channels that they go to."""

import json
import time
from typing import Any

from dagu_common.clock import rfc3339
from dagu_common.errors import NotFoundError, UnavailableError
from dagu_common.protocol.event_types import EventType
from dagu_common.text import did_you_mean, shorten
from dagu_coordinator.events import messages
from dagu_coordinator.events.messages import Note, Site
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import channels, events, lease
from dagu_coordinator.store.channels import ChannelRow
from dagu_coordinator.store.events import Event, Wanted
from dagu_coordinator.store.migrate import store_id
from dagu_coordinator.store.transaction import Tx

_TEST = "This is a test of a dagu-py channel. Nothing is wrong."


def newest(installation: Installation, wanted: Wanted, before: int | None, limit: int) -> list[Event]:
    return installation.store.read(lambda tx: events.before(tx, before, wanted, limit))


def following(installation: Installation, wanted: Wanted, after: int, limit: int) -> tuple[list[Event], int]:
    """Oldest first, with the position to go on from."""

    def read(tx: Tx) -> tuple[list[Event], int]:
        last = events.last_id(tx)  # First, since more may be committed between the two.
        found = events.after(tx, after, wanted, limit)
        return found, found[-1].id if len(found) == limit else max(
            after, last, *(each.id for each in found[-1:])
        )

    return installation.store.read(read)


def records_of(installation: Installation, found: list[Event]) -> list[dict[str, Any]]:
    site = Site(installation.store.read(store_id), installation.config.public_url)
    return [messages.event_record(each, site) for each in found]


def list_channels(installation: Installation) -> list[ChannelRow]:
    """The active scheduler's, or the last one's."""
    return installation.store.read(lambda tx: channels.named(tx, lease.policy(tx).channels))


def channel_record(view: ChannelRow) -> dict[str, Any]:
    since = rfc3339(view.failing_since) if view.failing_since else ""
    status = "failing" if view.fault else "ok"
    return {
        "name": view.name,
        "status": status,
        "delivered": view.delivered,
        "failingSince": since,
        "error": view.fault,
    }


def test_channel(installation: Installation, name: str) -> None:
    """It is sent from this process, with its settings and variables."""
    from dagu_coordinator.events import senders

    if not (channel := installation.config.channels.get(name)):
        hint = did_you_mean(name, installation.config.channels)
        raise NotFoundError(f'there is no channel "{shorten(name, 80)}" in notifications.channels{hint}')
    try:
        if channel.webhook:
            now = time.time_ns() // 10**6
            body = {"id": f"evt_test_{now}", "type": "test", "time": rfc3339(now), "message": _TEST}
            senders.Webhook(channel).send(body["id"], json.dumps(body).encode())
        else:
            senders.Service(channel).send(Note("dagu-py: a test", _TEST, "info"))
    except senders.SendError as error:
        raise UnavailableError(f"the channel {name} failed: {error}") from None


def skip(installation: Installation, name: str) -> None:
    """Give up what a channel has not delivered, as when its receiver refuses one event for good."""

    def write(tx: Tx) -> None:
        if not channels.named(tx, [name]):
            raise NotFoundError(f'no scheduler has had a channel "{shorten(name, 80)}"')
        channels.skip_to(tx, name, events.last_id(tx))
        by.did(tx, EventType.CHANNEL_SKIPPED, f"gave up what the channel {name} had not delivered")

    by = actor()
    installation.store.write(write)
