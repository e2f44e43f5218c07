"""Finding runs by a filter, newest first, always along an index.

Which of several indexes narrows a search most depends on the data, and neither database can tell. So the
search goes back a stretch at a time, each along the index whose next entries reach back furthest.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

from dagu_common.protocol.states import State, Trigger
from dagu_common.text import shorten
from dagu_coordinator.store import labels, records
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx, batched, marks

_BEYOND = 2**62  # Every id.
_LONGEST_STRETCH = 20_000


class Filter(NamedTuple):
    dag: str = ""
    states: Sequence[State] = ()
    triggers: Sequence[Trigger] = ()
    labels: Sequence[str] = ()  # All must match. `team` matches `team=data` too.
    run_id: str = ""  # Any part of it, in either case.
    since: int | None = None
    until: int | None = None
    before: int | None = None  # The `run` of the last row of the previous page.


class _Index(NamedTuple):
    table: str
    run: str  # The column that holds a run's id.
    key: str  # Its first column.
    value: str
    where: str = ""
    arguments: Sequence[object] = ()

    def entries(self, ids: range, length: int) -> tuple[str, list[object]]:
        """Given `=`, PostgreSQL drops the key from the order, and may then walk every run by its id."""
        where = f"{self.key} IN (?, ?) {self.where} AND {_among(self.run, ids)}"
        order = f"{self.key} DESC, {self.run} DESC"
        sql = f"SELECT {self.run} AS id FROM {self.table} WHERE {where} ORDER BY {order} LIMIT {length:d}"
        return sql, [self.value, self.value, *self.arguments]


def select_runs(tx: Tx, wanted: Filter, limit: int) -> list[Attempt]:
    """There is one walk for each state and trigger, so that none needs a sort."""
    states = [[state] for state in set(wanted.states)] or [[]]
    triggers = [[trigger] for trigger in set(wanted.triggers)] or [[]]
    ids, found = _ids(tx, wanted), []
    for state, trigger in product(states, triggers):
        one = wanted._replace(states=state, triggers=trigger)
        found += (_walk_narrowest if state or trigger or one.labels else _walk)(tx, one, ids, limit)
    return sorted(found, key=lambda attempt: attempt.run, reverse=True)[:limit]


def newest_run(tx: Tx, dag: str) -> Attempt | None:
    found = _walk(tx, Filter(dag), range(_BEYOND), 1) if dag else []
    return found[0] if found else None


def _walk(tx: Tx, wanted: Filter, ids: range, limit: int) -> list[Attempt]:
    where, arguments = _where(wanted)
    where += f" AND {_among('r.id', ids)} ORDER BY r.id DESC LIMIT ?"
    return records.select(tx, where, *arguments, limit, by_run=True)


def _walk_narrowest(tx: Tx, wanted: Filter, ids: range, limit: int) -> list[Attempt]:
    indexes, length = list(_indexes(wanted)), min(limit, _LONGEST_STRETCH)
    found: list[int] = []
    while ids and len(found) < limit:
        reaches = tx.together(partial(_reach, index=index, ids=ids, length=length) for index in indexes)
        (reach, _), index = min(zip(reaches, indexes, strict=True), key=lambda each: each[0])
        found += _matching(tx, wanted, index, range(reach, ids.stop), length)[: limit - len(found)]
        ids, length = range(ids.start, reach), min(2 * length, _LONGEST_STRETCH)
    # On PostgreSQL a run may have changed between two statements.
    states = wanted.states or State
    return [each for some in batched(found) for each in _latest(tx, some) if each.state in states]


def _reach(tx: Tx, index: _Index, ids: range, length: int) -> tuple[int, int]:
    """The id that `length` entries go back to, and how many there are, which is fewer at the end."""
    sql, arguments = index.entries(ids, length)
    [(oldest, count)] = tx.rows(f"SELECT min(id), count(*) FROM ({sql}) e", *arguments)
    return oldest if count == length else ids.start, count


def _matching(tx: Tx, wanted: Filter, index: _Index, ids: range, length: int) -> list[int]:
    """A subquery for one value leaves PostgreSQL no way to start from another table."""
    (entries, bounds), (where, arguments) = index.entries(ids, length), _where(wanted)
    test = f"SELECT 1 FROM attempts a CROSS JOIN runs r WHERE a.run = e.id AND r.id = e.id AND {where}"
    sql = f"SELECT e.id FROM ({entries}) e WHERE ({test}) = 1 ORDER BY e.id DESC"
    return tx.column(sql, *bounds, *arguments)


def _latest(tx: Tx, runs: Sequence[int]) -> list[Attempt]:
    return records.select(tx, f"a.run IN ({marks(runs)}) AND a.latest = 1", *runs)


def _indexes(wanted: Filter) -> Iterator[_Index]:
    """Those that hold every match. `wanted` has at most one state and one trigger."""
    dag = [shorten(wanted.dag, 512)] if wanted.dag else []
    for label in _labels(wanted):
        yield _Index("run_labels", "run", "label", label, "AND dag = ?" * len(dag), dag)
    if dag and not wanted.labels:
        yield _Index("runs", "id", "dag", dag[0])
    for state in wanted.states:
        yield _Index("attempts", "run", "state", state.value, "AND latest = 1")
    for trigger in wanted.triggers:
        yield _Index("runs", "id", "trigger_type", trigger.value)


def _where(wanted: Filter) -> tuple[str, list[object]]:
    conditions = list(_conditions(wanted))
    return " AND ".join(["a.latest = 1", *(sql for sql, _ in conditions)]), [each for _, each in conditions]


def _conditions(wanted: Filter) -> Iterator[tuple[str, object]]:
    if wanted.dag:
        yield "r.dag = ?", shorten(wanted.dag, 512)
    for state in wanted.states:
        yield "a.state = ?", state.value
    for trigger in wanted.triggers:
        yield "r.trigger_type = ?", trigger.value
    if wanted.run_id:
        yield "lower(r.run_id) LIKE ? ESCAPE '!'", f"%{_literal(wanted.run_id.lower())}%"
    for label in _labels(wanted):
        yield "(SELECT 1 FROM run_labels l WHERE l.run = a.run AND l.label = ?) = 1", label
    if wanted.since is not None:
        yield "r.created_at + 0 >= ?", wanted.since
    if wanted.until is not None:
        yield "r.created_at + 0 <= ?", wanted.until


def _ids(tx: Tx, wanted: Filter) -> range:
    """Ids rise with time, so a range of dates is also a range of ids, which an index can walk in order."""
    start, stop = 0, _BEYOND if wanted.before is None else wanted.before
    if wanted.since is not None:
        sql = "SELECT id FROM runs WHERE created_at >= ? ORDER BY created_at, id LIMIT 1"
        start = tx.value(sql, wanted.since) or _BEYOND
    if wanted.until is not None:
        sql = "SELECT id FROM runs WHERE created_at <= ? ORDER BY created_at DESC, id DESC LIMIT 1"
        stop = min(stop, (tx.value(sql, wanted.until) or 0) + 1)
    return range(start, stop)


def _among(column: str, ids: range) -> str:
    """Written out, since PostgreSQL takes a range of two placeholders to be narrow, and would sort it."""
    return f"{column} >= {ids.start} AND {column} < {ids.stop}"


def _labels(wanted: Filter) -> list[str]:
    return sorted({labels.indexed(label.strip()) for label in wanted.labels})


def _literal(text: str) -> str:
    return shorten(text, 512).replace("!", "!!").replace("%", "!%").replace("_", "!_")
