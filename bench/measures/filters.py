"""Whether a long history slows a filtered page of it."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import partial

from bench import systems
from bench.measures.speed import databases
from bench.plan import Plan
from bench.report import Row, ratio
from dagu_common.protocol.states import State
from dagu_coordinator.store.postgres import PostgresDriver
from dagu_coordinator.store.search import Filter, select_runs
from dagu_coordinator.store.sqlite import SqliteDriver
from dagu_coordinator.store.store import Store

_PAGE = 20
# Run n is created at second n. The oldest hundred are where a search along the wrong index gets last.
_FILTERS = {
    "a rare label": Filter(labels=["ticket=7"]),
    "a common label": Filter(labels=["team"]),
    "a common and a rare label": Filter(labels=["team=a", "ticket"]),
    "a common label of an old DAG": Filter("old", labels=["team=a"]),
    "a rare label of a busy DAG": Filter("busy", labels=["ticket=7"]),
    "a rare label and a common status": Filter(labels=["ticket=7"], states=[State.SUCCEEDED]),
    "a common label and a rare status": Filter(labels=["team"], states=[State.ABORTED]),
    "a common label and a common status": Filter(labels=["team"], states=[State.FAILED]),
    "a rare status": Filter(states=[State.ABORTED]),
    "a rare status of a busy DAG": Filter("busy", states=[State.ABORTED]),
    "a common status of an old DAG": Filter("old", states=[State.SUCCEEDED]),
    "old dates": Filter(since=200_000, until=600_000),
    "old dates, a label and a status": Filter(labels=["team"], states=[State.FAILED], until=900_000),
}
_RUNS = """
INSERT INTO runs (id, dag, run_id, definition, trigger_type, created_at, command, parent_step, depth, queue,
                  queue_limit, selector, retry, alerts, labels, params, variables)
WITH RECURSIVE ids (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM ids WHERE n < ?)
SELECT n, CASE WHEN n / 2 * 2 = n THEN 'busy' WHEN n <= 100 THEN 'old' ELSE 'job' || (n - n / 100 * 100) END,
       'run' || n, '', 'scheduler', CAST(n AS BIGINT) * 1000, '', '', 0, '', 0, '', '', 0, '', '{}', '{}'
FROM ids"""
_ATTEMPTS = """
INSERT INTO attempts (run, dag, number, latest, cause, state, priority, queue, queue_limit, selector,
                      only_step, invocation, retries_used, queued_at, finished_at)
SELECT id, dag, 1, 1, 'first',
       CASE WHEN id <= 50 THEN 'aborted' WHEN id / 10 * 10 = id THEN 'failed' ELSE 'succeeded' END,
       1, '', 0, '', '', '', 0, created_at, created_at FROM runs"""
_LABELS = "INSERT INTO run_labels SELECT id, ?, dag FROM runs WHERE id <= ? OR id / ? * ? = id"


def filters(plan: Plan) -> Iterator[Row]:
    few, many, rounds = 1000, plan.size(1_000_000, 5000), plan.size(60, 3)
    with databases() as database, tempfile.TemporaryDirectory() as folder:
        for kind in ("SQLite", "PostgreSQL") if systems.has_postgres() else ("SQLite",):
            with ExitStack() as stack:
                stores = {}
                for count in (few, many):
                    path = f"{folder}/{count}/dagu.db"
                    driver = SqliteDriver(path) if kind == "SQLite" else PostgresDriver(database())
                    stores[count] = stack.enter_context(closing(Store(driver)))
                    _fill(stores[count], count)
                for label, wanted in _FILTERS.items():
                    times = plan.interleave(
                        {n: partial(_quickest, each, wanted, rounds) for n, each in stores.items()}
                    )
                    yield Row(f"{kind}, {label}, {many:,} runs", times[many], " ms")
                    yield ratio(
                        f"{kind}, {label}, {many:,} / {few:,}", times[many], times[few], ("at most", 1.5)
                    )


def _fill(store: Store, count: int) -> None:
    """A tenth of the runs have failed, and a third have a team. Only the oldest have a ticket."""
    with store.driver.writing(patient=True) as tx:
        tx.run("SET LOCAL enable_seqscan = on" if tx.is_remote else "PRAGMA cache_size = -500000")
        tx.run(_RUNS, count)
        tx.run(_ATTEMPTS)
        for label, every in (("team", 3), ("team=a", 3), ("ticket", count + 1), ("ticket=7", count + 1)):
            tx.run(_LABELS, label, 100, every, every)
        if tx.is_remote:
            tx.run("ANALYZE")  # As autovacuum would have.


def _quickest(store: Store, wanted: Filter, rounds: int) -> float:
    """A page takes less than the time slice of any other process, which would otherwise be measured."""
    return min(_page(store, wanted) for _ in range(rounds))


def _page(store: Store, wanted: Filter) -> float:
    began = time.perf_counter()
    found = store.read(partial(select_runs, wanted=wanted, limit=_PAGE))
    assert len(found) == _PAGE, wanted
    return 1000 * (time.perf_counter() - began)
