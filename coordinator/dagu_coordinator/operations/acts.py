"""Who is asking, and the event that records what they did."""

import getpass
import os
import socket
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple

from dagu_common.protocol.event_types import EventType
from dagu_common.text import shorten
from dagu_coordinator.store import events
from dagu_coordinator.store.events import Event
from dagu_coordinator.store.transaction import Tx


class Actor(NamedTuple):
    name: str
    origin: str

    def did(self, tx: Tx, kind: EventType, what: str, dag: str = "", run_id: str = "") -> None:
        """`what` follows the actor's name, as in `stopped a run`."""
        events.add(tx, self.event(kind, what, dag, run_id))

    def event(self, kind: EventType, what: str, dag: str = "", run_id: str = "") -> Event:
        return Event(
            kind, f"{self.name} {what}", shorten(dag, 512), run_id, actor=self.name, origin=self.origin
        )


# A server sets it for each request. The store's writer has another context, so read it before writing.
asking: ContextVar[Actor | None] = ContextVar("asking", default=None)


def actor() -> Actor:
    return asking.get() or _at_the_terminal()


@cache
def _at_the_terminal() -> Actor:
    try:
        name = getpass.getuser()
    except (KeyError, OSError):
        name = f"user {os.getuid()}"
    return Actor(shorten(name, 100), shorten(f"the command line on {socket.gethostname()}", 200))
