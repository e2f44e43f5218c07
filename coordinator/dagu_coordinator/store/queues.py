"""The queues, which are the queued attempts in order, and what the running ones occupy.

They are read through `queue_lines`, which has a row for every line that holds an attempt. A row may point
before its line's first attempt, or outlive the last, so only adding to a line has to keep it in step.
"""

from collections.abc import Sequence
from typing import NamedTuple

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_common.text import shorten
from dagu_coordinator.store import records
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Topic, Tx, batched, marks

PAGE = 128
_MAX_EXCLUDED = 500  # In one NOT IN list. The rest are read, and refused again.
_KEY = "priority, queue, queue_limit, selector, needs, rank"
_IN_LINE = "state = 'queued' AND parked = ''"
_OF_LINE = "priority = ? AND queue = ? AND queue_limit = ? AND selector = ? AND needs = ? AND rank = ?"
_ADD = f"""INSERT INTO queue_lines SELECT {_KEY}, min(id) FROM attempts WHERE {{}} GROUP BY {_KEY}
           ON CONFLICT ({_KEY}) DO UPDATE SET head = excluded.head WHERE excluded.head < queue_lines.head"""


class Line(NamedTuple):
    """Everything about a queued attempt that decides whether it can start."""

    priority: int
    queue: str
    queue_limit: int  # For a queue that is not configured; -1 is any number. 0 skips the wait in any queue.
    selector: str
    needs: str = ""
    rank: int = 0

    @staticmethod
    def of(attempt: Attempt) -> "Line":
        return Line(
            attempt.priority,
            attempt.queue,
            attempt.queue_limit,
            attempt.selector,
            attempt.needs,
            attempt.rank,
        )


class Head(NamedTuple):
    """They sort in the order in which attempts start."""

    priority: int
    rank: int
    id: int
    line: Line


Order = tuple[int, int, int]  # A priority, a rank and an id.
FIRST: Order = (-1, 0, 0)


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
    tx: Tx, state: State, limit: int, *, dag: str = "", queue: str = "", after: Order = FIRST
) -> list[Attempt]:
    """Queued or running attempts as the dispatcher takes them."""
    filters = {column: shorten(value, 512) for column, value in (("dag", dag), ("queue", queue)) if value}
    where = f"a.state = '{state}'" + "".join(f" AND a.{column} = ?" for column in filters)
    where += " AND (a.priority, a.rank, a.id) > (?, ?, ?) ORDER BY a.priority, a.rank, a.id LIMIT ?"
    return records.select(tx, where, *filters.values(), *after, limit)


def heads(tx: Tx, after: Head | None = None, unserved: Sequence[str] = ()) -> list[Head]:
    """A page of lines, without those that have one of these selectors."""
    selectors = unserved[:_MAX_EXCLUDED]
    others = f"AND selector NOT IN ({marks(selectors)})" if selectors else ""
    sql = f"""SELECT head, {_KEY} FROM queue_lines WHERE (priority, rank, head) > (?, ?, ?) {others}
              ORDER BY priority, rank, head LIMIT {PAGE}"""
    rows = tx.rows(sql, *(after[:3] if after else FIRST), *selectors)
    return [Head(row[1], row[-1], row[0], Line._make(row[1:])) for row in rows]


def front(tx: Tx, head: Head, count: int) -> list[int]:
    """The first attempts of a line. Asking for a range leaves the database no other index to take."""
    sql = f"""SELECT id, {_KEY} FROM attempts WHERE {_IN_LINE} AND ({_KEY}, id) >= (?, ?, ?, ?, ?, ?, ?)
              ORDER BY {_KEY}, id LIMIT ?"""
    return [row[0] for row in tx.rows(sql, *head.line, head.id, count) if row[1:] == head.line]


def front_in_full(tx: Tx, head: Head, count: int) -> list[Attempt]:
    key = ", ".join(f"a.{column}" for column in (*Line._fields, "id"))
    where = f"{_IN_LINE} AND ({key}) >= (?, ?, ?, ?, ?, ?, ?) ORDER BY {key} LIMIT ?"
    return [
        each for each in records.select(tx, where, *head.line, head.id, count) if Line.of(each) == head.line
    ]


def pinned_to(tx: Tx, instance: str) -> list[Attempt]:
    lines = tx.rows(f"SELECT {_KEY} FROM queue_lines WHERE selector = ?", records.PINNED + instance)
    where = " AND ".join([_IN_LINE, *(f"a.{column} = ?" for column in Line._fields)])
    parked = records.select(
        tx, "state = 'queued' AND parked <> '' AND a.selector = ?", records.PINNED + instance
    )
    return [attempt for line in lines for attempt in records.select(tx, where, *line)] + parked


def advance(tx: Tx, line: Line, head: int | None) -> None:
    if head is None:
        tx.defer(f"DELETE FROM queue_lines WHERE {_OF_LINE}", *line)
    else:
        tx.defer(f"UPDATE queue_lines SET head = ? WHERE {_OF_LINE}", head, *line)


def join(tx: Tx, runs: Sequence[int]) -> None:
    """Note that these runs have attempts that were just queued."""
    for some in batched(runs):
        tx.defer(
            _ADD.format(f"run IN ({marks(some)}) AND {records.in_state(State.QUEUED)} AND parked = ''"), *some
        )
    tx.notify(Topic.QUEUE)


def drop_empty_lines(tx: Tx) -> None:
    """The dispatcher drops only those that it could have served."""
    key = " AND ".join(f"a.{column} = queue_lines.{column}" for column in Line._fields)
    members = f"SELECT 1 FROM attempts a WHERE {_IN_LINE} AND {key}"
    tx.defer(f"DELETE FROM queue_lines WHERE NOT EXISTS ({members})")


def find_lines(tx: Tx) -> None:
    """Take in what an older release has queued. It costs as much as the queue is long."""
    if tx.run(_ADD.format(_IN_LINE)):
        tx.notify(Topic.QUEUE)


def stop_requests(tx: Tx) -> list[tuple[str, int, pb.Stop]]:
    """For each running attempt that should stop: its worker, how often it was asked, and the order."""
    rows = tx.rows(
        "SELECT instance, stops, id, stop_reason FROM attempts WHERE stops > 0 AND finished_at IS NULL"
    )
    return [(instance, stops, pb.Stop(attempt_id=id, reason=reason)) for instance, stops, id, reason in rows]
