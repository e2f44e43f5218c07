"""What has happened, in order. An event is written in the transaction that caused it, and under its lock."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from dagu_common.protocol.event_types import EventType
from dagu_common.text import shorten
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Topic, Tx, marks

_MAX_MESSAGE_BYTES = 2000
_PRUNED_AT_ONCE = 5000


class Event(NamedTuple):
    type: str
    message: str
    dag: str = ""
    run_id: str = ""
    worker_id: str = ""
    status: str = ""
    attempt: int = 0
    labels: str = ""
    notify: str = ""
    actor: str = ""
    origin: str = ""
    happened_at: int = 0  # This and the id are the store's to set.
    id: int = 0

    @property
    def has_run(self) -> bool:
        """A slot in the backlog can be late, and has only the id that its run will get."""
        return bool(self.attempt or (self.run_id and self.type != EventType.RUN_LATE))

    @staticmethod
    def of_lost_worker(worker_id: str, reason: str, runs: int) -> "Event":
        message = f"{reason}, with {runs:,} run{'s' * (runs != 1)}"
        return Event(EventType.WORKER_LOST, message, worker_id=worker_id)

    @staticmethod
    def of_run(kind: EventType, run: Attempt, message: str) -> "Event":
        status = run.state.value if run.state.finished else ""
        return Event(
            kind, message, run.dag, run.run_id, run.worker_id, status, run.id, run.labels, run.notify
        )


class Wanted(NamedTuple):
    types: Collection[str] = ()
    dag: str = ""
    run_id: str = ""
    since: int | None = None
    until: int | None = None


_WRITTEN = Event._fields[:-1]
_COLUMNS = ", ".join(
    f"CASE WHEN e.attempt = 0 THEN coalesce(o.{name}, '') ELSE e.{name} END"
    if name in ("labels", "notify")
    else f"e.{name}"
    for name in Event._fields
)


def add(tx: Tx, *events: Event) -> None:
    if events:
        tx.insert_all("events", [dict(zip(_WRITTEN, _values(tx, each), strict=True)) for each in events])
        tx.notify(Topic.EVENT)


def add_if(tx: Tx, event: Event, condition: str, *arguments: object) -> None:
    """For the store's own modules, which so need not wait for an answer."""
    values = _values(tx, event)
    sql = f"INSERT INTO events ({', '.join(_WRITTEN)}) SELECT {marks(values)} WHERE {condition}"
    tx.defer(sql, *values, *arguments)
    tx.notify(Topic.EVENT)


def last_id(tx: Tx) -> int:
    return int(tx.value("SELECT max(id) FROM events") or 0)


def after(tx: Tx, position: int, wanted: Wanted, limit: int) -> list[Event]:
    """Oldest first."""
    return _page(tx, "e.id > ?", position, wanted, "ASC", limit)


def before(tx: Tx, position: int | None, wanted: Wanted, limit: int) -> list[Event]:
    """Newest first."""
    return _page(tx, "e.id < ?", position or 2**62, wanted, "DESC", limit)


def by_ids(tx: Tx, ids: Sequence[int]) -> list[Event]:
    return select(tx, f"e.id IN ({marks(ids)}) ORDER BY e.id", *ids) if ids else []


def prune(tx: Tx, until: int) -> bool:
    """Returns whether more is due. The newest stays, since the next position is counted from it."""
    oldest = f"SELECT id, happened_at FROM events ORDER BY id LIMIT {_PRUNED_AT_ONCE}"
    last = tx.value(f"SELECT max(id) FROM ({oldest}) o WHERE happened_at < ?", until) or 0
    return tx.run("DELETE FROM events WHERE id <= ? AND id < ?", last, last_id(tx)) == _PRUNED_AT_ONCE


def select(tx: Tx, where: str, *arguments: object) -> list[Event]:
    sql = f"SELECT {_COLUMNS} FROM events e LEFT JOIN outlooks o ON o.dag = e.dag WHERE {where}"
    return list(map(Event._make, tx.rows(sql, *arguments)))


def _page(tx: Tx, bound: str, position: int, wanted: Wanted, order: str, limit: int) -> list[Event]:
    tests = {
        "e.dag = ?": shorten(wanted.dag, 512),
        "e.run_id = ?": shorten(wanted.run_id, 200),
        "e.happened_at >= ?": wanted.since,
        "e.happened_at <= ?": wanted.until,
    }
    given = {bound: position} | {test: value for test, value in tests.items() if value}
    where, tail = " AND ".join(given), f"ORDER BY e.id {order} LIMIT ?"
    if not wanted.types or len(wanted.types) == len(EventType):
        return select(tx, f"{where} {tail}", *given.values(), limit)
    # One short walk of an index for each type, however many events of other types lie between.
    each = f"SELECT id FROM (SELECT e.id FROM events e WHERE e.type = ? AND {where} {tail}) t"
    arguments = [value for kind in sorted(wanted.types) for value in (str(kind), *given.values(), limit)]
    return select(tx, f"e.id IN ({' UNION ALL '.join([each] * len(wanted.types))}) {tail}", *arguments, limit)


def _values(tx: Tx, event: Event) -> tuple[object, ...]:
    return (str(event.type), shorten(event.message, _MAX_MESSAGE_BYTES), *event[2:-2], tx.now)
