"""What pages and the API show of many DAGs or many runs at once."""

from typing import NamedTuple

from dagu_common.protocol.states import State
from dagu_coordinator.store import records
from dagu_coordinator.store.records import Attempt
from dagu_coordinator.store.transaction import Tx

# With `dag = x`, PostgreSQL may walk the primary key instead, through every other DAG's runs.
_NEWEST_FIRST = """FROM runs r CROSS JOIN attempts a
                   WHERE r.dag BETWEEN {dag} AND {dag} AND a.run = r.id AND a.latest = 1 {also}
                   ORDER BY r.dag DESC, r.id DESC"""


class Result(NamedTuple):
    """As much of a run as a strip of results shows."""

    run_id: str
    state: State
    created_at: int
    started_at: int | None
    finished_at: int | None


def recent_results(tx: Tx, dag: str, limit: int) -> list[Result]:
    """Oldest first."""
    source = _NEWEST_FIRST.format(dag="?", also="")
    sql = f"SELECT r.run_id, a.state, r.created_at, a.started_at, a.finished_at {source} LIMIT ?"
    return [Result(row[0], State(row[1]), *row[2:]) for row in reversed(tx.rows(sql, dag, dag, limit))]


def failing(tx: Tx) -> set[str]:
    """The DAGs whose newest finished run failed. It costs one index probe for each DAG."""
    source = _NEWEST_FIRST.format(dag="known.name", also="AND a.finished_at IS NOT NULL")
    sql = f"""SELECT name FROM (SELECT name FROM dags UNION SELECT dag FROM retention) known
              WHERE (SELECT a.state {source} LIMIT 1) = 'failed'"""
    return set(tx.column(sql))


def running(tx: Tx) -> set[str]:
    return set(tx.column("SELECT dag FROM attempts WHERE state = 'running'"))


def suspended(tx: Tx) -> set[str]:
    return set(tx.column("SELECT name FROM dags WHERE suspended = 1"))


def count_active(tx: Tx, dag: str) -> int:
    """How many of a DAG's runs are queued, running or waiting for an automatic retry."""
    sql = "SELECT count(*) FROM attempts WHERE dag = ? AND "
    return sum(tx.value(sql + test, dag) for test in ("finished_at IS NULL", "retry_at IS NOT NULL"))


def count_children(tx: Tx, run: Attempt) -> int:
    return int(tx.value("SELECT count(*) FROM runs WHERE parent = ?", run.run))


def children(tx: Tx, run: Attempt, limit: int) -> list[Attempt]:
    """Failed ones first, so that no limit hides them."""
    where = "r.parent = ? AND a.latest = 1 ORDER BY a.state <> 'failed', r.id LIMIT ?"
    return records.select(tx, where, run.run, limit, by_run=True)
