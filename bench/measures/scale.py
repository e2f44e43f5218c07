"""Whether ten times the work takes ten times as long."""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from bench.measures.speed import run_seconds
from bench.plan import Plan
from bench.report import Row, ratio
from bench.rig import BenchError, Rig
from bench.systems.ours import Ours
from dagu_common.clock import rfc3339


class Firing(NamedTuple):
    """In seconds."""

    start_up: float
    first_lag: float
    last_lag: float


def steps(plan: Plan) -> Iterator[Row]:
    few, many = sizes = plan.size(500, 20), plan.size(5000, 200)
    for shape, kind in (("chain", "chain"), ("fan-out", "graph")):
        times = plan.interleave({count: partial(_first_run_seconds, kind, count) for count in sizes})
        yield from (Row(f"a {shape} of {count:,}", each, " s") for count, each in times.items())
        yield ratio(f"{shape}, {many:,} / {few:,}", times[many], times[few], ("at most", 12))


def due(plan: Plan) -> Iterator[Row]:
    few, many = sizes = plan.size(1000, 20), plan.size(10_000, 200)
    firings = plan.interleave(
        {count: partial(_start_and_fire, count, cron=not plan.quick) for count in sizes}
    )
    for count, samples in firings.items():
        yield Row(f"{count:,} DAGs: start-up", [each.start_up for each in samples], " s")
        yield Row(f"{count:,} DAGs: lag of the first run", [each.first_lag for each in samples], " s")
        yield Row(f"{count:,} DAGs: lag of the last run", [each.last_lag for each in samples], " s")
    lags = {count: [each.last_lag for each in samples] for count, samples in firings.items()}
    yield ratio(f"time to enqueue all, {many:,} / {few:,}", lags[many], lags[few], ("at most", 12))


def schedule(ours: Ours, count: int, lead: float, *, cron: bool = False) -> int:
    """Make that many DAGs due at one instant, `lead` seconds from now or, by cron, on the minute after."""
    unit = 60 if cron else 1
    due_at = math.ceil((time.time() + lead) / unit) * unit
    entry = {"cron": f"{due_at // 60 % 60} * * * *"} if cron else {"at": rfc3339(due_at * 1000)}
    for index in range(count):
        ours.define(f"job{index}", "true", schedule=[entry])
    return due_at


def lags(ours: Ours, count: int, due_at: int) -> tuple[float, float] | None:
    """How late the first and the last run were committed, or None if the DAGs were not loaded in time."""
    time.sleep(max(0, due_at - 0.3 - time.time()))
    if ours.row(f"SELECT count(*) FROM entries WHERE next_slot = {due_at * 1000}")[0] < count:
        return None
    newest = "SELECT coalesce(max(id), 0) FROM runs"
    (before,) = ours.row(newest)
    if time.time() >= due_at:
        return None

    def lag_of(runs: int) -> float:
        ours.rig.wait(lambda: ours.row(newest)[0] >= before + runs, "scheduled runs", every=0.002)
        return time.time() - due_at

    return lag_of(1), lag_of(count)


def leads(first: float) -> Iterator[float]:
    """Ever longer head starts, for a machine that is too slow for the first."""
    yield from (first * 2**doubling for doubling in range(5))
    raise BenchError("the DAGs were never loaded before they were due")


def _first_run_seconds(kind: str, count: int) -> float:
    """It is the worker's first sight of the DAG, so reading the definition counts."""
    with Rig() as rig:
        ours = Ours(rig)
        ours.define("warm", "true")
        ours.define("job", "true", count, type=kind)
        ours.start()
        ours.work()
        run_seconds(ours, "warm")
        return run_seconds(ours)


def _start_and_fire(count: int, *, cron: bool) -> Firing:
    head_starts = leads(3 + count / 800)
    while True:
        with Rig() as rig:
            ours = Ours(rig)
            due_at, began = schedule(ours, count, next(head_starts), cron=cron), time.perf_counter()
            ours.start()
            start_up = time.perf_counter() - began
            if found := lags(ours, count, due_at):
                return Firing(start_up, *found)
