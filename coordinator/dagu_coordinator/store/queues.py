"""The queues, which are the queued attempts in order, and what the running ones occupy."""

from typing import NamedTuple

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.store import records
from dagu_coordinator.store.driver import Tx, marks
from dagu_coordinator.store.records import Attempt, Priority

PAGE = 64
_MAX_EXCLUDED = 500  # In one NOT IN list. The rest are read, and refused again.


class Ticket(NamedTuple):
    """As much of a queued attempt as admission looks at."""

    id: int
    priority: int
    queue: str
    queue_limit: int  # For a queue that is not configured; -1 is any number. 0 skips the wait in any queue.
    selector: str


_TICKET_COLUMNS = ", ".join(Ticket._fields)


def occupancy(tx: Tx) -> list[tuple[str, str, int, int]]:
    """How many attempts are running, for each worker's instance, queue and priority."""
    sql = """SELECT instance, queue, priority, count(*) FROM attempts
             WHERE state = 'running' GROUP BY instance, queue, priority"""
    return tx.rows(sql)


def usage(tx: Tx) -> dict[str, tuple[int, int]]:
    """For each queue that is in use, the limit that its runs ask for and how many of them wait."""
    sql = """SELECT queue, max(queue_limit), count(*) - count(started_at) FROM attempts
             WHERE finished_at IS NULL AND queue <> '' GROUP BY queue"""
    return {queue: (limit, waiting) for queue, limit, waiting in tx.rows(sql)}


def in_order(
    tx: Tx, state: State, limit: int, *, dag: str = "", queue: str = "", after: tuple[int, int] = (0, 0)
) -> list[Attempt]:
    """Queued or running attempts as the dispatcher takes them, from `after` a priority and an id."""
    filters = {column: shorten(value, 512) for column, value in (("dag", dag), ("queue", queue)) if value}
    where = f"a.state = '{state}'" + "".join(f" AND a.{column} = ?" for column in filters)
    where += " AND (a.priority, a.id) > (?, ?) ORDER BY a.priority, a.id LIMIT ?"
    return records.select(tx, where, *filters.values(), *after, limit)


def lowest_priority(tx: Tx) -> int | None:
    lowest: int | None = tx.value("SELECT min(priority) FROM attempts WHERE state = 'queued'")
    return lowest


def page(tx: Tx, priority: Priority, after: int, full: dict[str, int], unserved: list[str]) -> list[Ticket]:
    sql = f"SELECT {_TICKET_COLUMNS} FROM attempts WHERE state = 'queued' AND priority = ? AND id > ?"
    arguments: list[object] = [priority.value, after]
    for limit in set(full.values()):
        queues = [queue for queue in full if full[queue] == limit][:_MAX_EXCLUDED]
        sql += f" AND NOT (queue_limit = ? AND queue IN ({marks(queues)}))"
        arguments += [limit, *queues]
    if selectors := unserved[:_MAX_EXCLUDED]:
        sql += f" AND selector NOT IN ({marks(selectors)})"
        arguments += selectors
    return [Ticket._make(row) for row in tx.rows(f"{sql} ORDER BY id LIMIT {PAGE}", *arguments)]


def stop_requests(tx: Tx) -> list[tuple[str, int, pb.Stop]]:
    """For each running attempt that should stop: its worker, how often it was asked, and the order."""
    rows = tx.rows(
        "SELECT instance, stops, id, stop_reason FROM attempts WHERE stops > 0 AND finished_at IS NULL"
    )
    return [(instance, stops, pb.Stop(attempt_id=id, reason=reason)) for instance, stops, id, reason in rows]
