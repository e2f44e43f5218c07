"""Noticing other processes' commits on PostgreSQL."""

import threading
from collections.abc import Callable
from contextlib import suppress

import psycopg

from dagu_coordinator.store.postgres_connection import Connection
from dagu_coordinator.store.transaction import Topic

CHANNEL = "dagu"
_POLL_SECONDS = 0.05
_PING_SECONDS = 3


def watch(
    connect: Callable[[], Connection],
    origin: str,
    closed: threading.Event,
    changed: Callable[[Topic], None],
    *,
    pooled: bool,
) -> None:
    """Until `closed`. `origin` marks this process's own notices."""
    while not closed.is_set():
        with suppress(psycopg.Error), connect() as connection:
            if pooled:
                _poll(connection, closed, changed)
            else:
                _listen(connection, origin, closed, changed)
        closed.wait(0.5)


def _listen(
    connection: Connection, origin: str, closed: threading.Event, changed: Callable[[Topic], None]
) -> None:
    connection.execute(f"LISTEN {CHANNEL}")
    changed(Topic.EVERYTHING)  # Whatever happened while nobody listened.
    while not closed.is_set():
        for notice in connection.notifies(timeout=_PING_SECONDS):
            sender, _, topics = notice.payload.partition(" ")
            if sender != origin and topics.isdecimal():
                changed(Topic(int(topics) & Topic.EVERYTHING.value))
        connection.execute("SELECT")  # A connection that hangs is as quiet as an idle store.


def _poll(connection: Connection, closed: threading.Event, changed: Callable[[Topic], None]) -> None:
    """A pooler may give each statement another session, so LISTEN is no use. A commit moves the snapshot."""
    known = None
    while not closed.wait(_POLL_SECONDS):
        snapshot = connection.execute("SELECT txid_current_snapshot()::text").fetchall()
        if snapshot != known:
            known = snapshot
            changed(Topic.EVERYTHING)
