"""Whether a long history slows anything."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

from bench.measures.scale import lags, leads, schedule
from bench.measures.speed import median_of
from bench.plan import Plan
from bench.probe import Probe
from bench.report import Row, ratio
from bench.rig import BIN, Rig
from bench.systems.ours import Ours

_PAGES = ("/", "/dag-runs", "/dags/job0", "/api/v1/dags", "/api/v1/dag-runs", "/api/v1/dags/job0/dag-runs")


def history(plan: Plan) -> Iterator[Row]:
    dags, rounds = plan.size(100, 10), plan.size(15, 2)
    few, many = plan.size(1000, 100), plan.size(1_000_000, 10_000)
    with Rig() as rig, Rig() as small, Rig() as large:
        probe = Probe(rig)
        sites = {few: _aged(small, few, dags, probe), many: _aged(large, many, dags, probe)}
        figures: dict[str, Callable[[Ours], float]] = {
            "dispatch": lambda ours: probe.milliseconds(partial(ours.enqueue, "probe"), rounds),
            "dagu status": lambda ours: 1000 * median_of(rounds // 3 + 1, partial(_status_seconds, ours)),
            **{f"GET {path}": partial(_page_milliseconds, path=path, rounds=rounds) for path in _PAGES},
            f"firing {dags} DAGs": partial(_firing_milliseconds, dags=dags),
        }
        for label, sample in figures.items():
            times = plan.interleave({count: partial(sample, ours) for count, ours in sites.items()})
            yield from (Row(f"{label}, {count:,} past runs", each, " ms") for count, each in times.items())
            yield ratio(f"{label}, {many:,} / {few:,}", times[many], times[few], ("at most", 1.5))


def _aged(rig: Rig, runs: int, dags: int, probe: Probe) -> Ours:
    """A running installation whose history is one real run of each DAG, copied over and over."""
    ours = Ours(rig)
    names = ["probe", *(f"job{index}" for index in range(dags))]
    for name in names:
        ours.define(name, probe.command if name == "probe" else "true")
    ours.start()
    ours.work()
    probe.milliseconds(partial(ours.enqueue, "probe"), 1)
    for name in names[1:]:
        ours.enqueue(name)
    ours.settle()
    ours.worker.stop()
    ours.server.stop()
    with closing(sqlite3.connect(ours.database)) as database:
        database.execute("PRAGMA cache_size = -500000")
        with database:
            _multiply(database, "runs", len(names), runs, run_id="printf('past-%031d', n)")
            _multiply(database, "attempts", len(names), runs, run="n")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    ours.start()
    ours.work()
    return ours


def _multiply(database: sqlite3.Connection, table: str, have: int, want: int, **own: str) -> None:
    """Add rows up to the id `want`. `own` gives the columns in which row `n` differs from its model."""
    columns = [row[1] for row in database.execute(f"PRAGMA table_info({table})")]
    values = ", ".join({"id": "n", **own}.get(name, f"model.{name}") for name in columns)
    database.execute(f"CREATE TEMP TABLE model_{table} AS SELECT * FROM {table}")
    database.execute(f"CREATE INDEX temp.by_id_{table} ON model_{table} (id)")
    # The first two DAGs get a third each, so that their pages are full in a short history too.
    chosen = f"CASE WHEN n % 3 > 0 THEN n % 3 ELSE n / 3 % {have} + 1 END"
    database.execute(
        f"""INSERT INTO {table}
            WITH RECURSIVE ids(n) AS (SELECT {have + 1} UNION ALL SELECT n + 1 FROM ids WHERE n < {want})
            SELECT {values} FROM ids CROSS JOIN model_{table} model ON model.id = {chosen}"""
    )


def _status_seconds(ours: Ours) -> float:
    return ours.rig.timed(BIN / "dagu", "status", "job0")


def _page_milliseconds(ours: Ours, path: str, rounds: int) -> float:
    def once() -> float:
        began = time.perf_counter()
        ours.rest.get(path)
        return 1000 * (time.perf_counter() - began)

    once()
    return median_of(rounds, once)


def _firing_milliseconds(ours: Ours, dags: int) -> float:
    head_starts = leads(2.5)
    while not (found := lags(ours, dags, schedule(ours, dags, next(head_starts)))):
        ours.wait_until_idle()
    ours.wait_until_idle()
    return 1000 * found[1]
