"""Finding runs by a filter, newest first, always along an index."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

from dagu_common.protocol.states import State, Trigger
from dagu_common.text import shorten
from dagu_coordinator.store import records
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx


class Filter(NamedTuple):
    dag: str = ""
    states: Sequence[State] = ()
    triggers: Sequence[Trigger] = ()
    labels: Sequence[str] = ()  # All must match. `team` matches `team=data` too.
    run_id: str = ""  # Any part of it, in either case.
    since: int | None = None
    until: int | None = None
    before: int | None = None  # The `run` of the last row of the previous page.


def select_runs(tx: Tx, wanted: Filter, limit: int) -> list[Attempt]:
    """There is one index walk for each state and trigger, so that none needs a sort."""
    states = [[state] for state in set(wanted.states)] or [[]]
    triggers = [[trigger] for trigger in set(wanted.triggers)] or [[]]
    found = []
    for state, trigger in product(states, triggers):
        found += _walk(tx, wanted._replace(states=state, triggers=trigger), limit)
    return sorted(found, key=lambda attempt: attempt.run, reverse=True)[:limit]


def newest_run(tx: Tx, dag: str) -> Attempt | None:
    found = _walk(tx, Filter(dag), 1) if dag else []
    return found[0] if found else None


def _walk(tx: Tx, wanted: Filter, limit: int) -> list[Attempt]:
    """`wanted` has at most one state and one trigger."""
    # Most runs succeed, so a DAG or a trigger narrows a search more than that state does.
    others_narrow_more = State.SUCCEEDED in wanted.states and (wanted.dag or wanted.triggers)
    by_state = bool(wanted.states) and not others_narrow_more
    order = "a.run" if by_state else "r.id"
    conditions = [*_conditions(wanted), *_bounds(tx, wanted, order)]
    where = "a.latest = 1" + "".join(f" AND {sql}" for sql, _ in conditions)
    arguments = [value for _, value in conditions]
    return records.select(
        tx, f"{where} ORDER BY {order} DESC LIMIT ?", *arguments, limit, by_run=not by_state
    )


def _conditions(wanted: Filter) -> Iterable[tuple[str, object]]:
    if wanted.dag:
        yield "r.dag = ?", shorten(wanted.dag, 512)
    for state in wanted.states:
        yield "a.state = ?", state.value
    for trigger in wanted.triggers:
        yield "r.trigger_type = ?", trigger.value
    if wanted.run_id:
        yield "lower(r.run_id) LIKE ? ESCAPE '!'", f"%{_literal(wanted.run_id.lower())}%"
    for label in wanted.labels:
        yield "lower(replace(r.labels, '=', '\n')) LIKE lower(?) ESCAPE '!'", _label_pattern(label)


def _bounds(tx: Tx, wanted: Filter, order: str) -> Iterable[tuple[str, object]]:
    """Ids rise with time, so a range of dates is also a range of ids, which an index can walk in order."""
    if wanted.before is not None:
        yield f"{order} < ?", wanted.before
    if wanted.since is not None:
        sql = "SELECT id FROM runs WHERE created_at >= ? ORDER BY created_at, id LIMIT 1"
        yield f"{order} >= ?", tx.value(sql, wanted.since) or 2**62
        yield "r.created_at + 0 >= ?", wanted.since
    if wanted.until is not None:
        sql = "SELECT id FROM runs WHERE created_at <= ? ORDER BY created_at DESC, id DESC LIMIT 1"
        yield f"{order} <= ?", tx.value(sql, wanted.until) or 0
        yield "r.created_at + 0 <= ?", wanted.until


def _literal(text: str) -> str:
    return shorten(text, 512).replace("!", "!!").replace("%", "!%").replace("_", "!_")


def _label_pattern(label: str) -> str:
    """The store lowers both sides, since which letters it can lower depends on the database."""
    lines = _literal(label.strip()).replace("=", "\n")
    return f"%\n{lines}\n%"
