"""Whether slots stay on time while ten thousand runs are retried and stopped."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from bench.plan import Plan
from bench.report import Row
from bench.rig import BIN, Rig
from bench.systems.ours import Ours


def bulk(plan: Plan) -> Iterator[Row]:
    count = plan.size(10_000, 60)
    found = plan.interleave({runs: partial(_in_bulk, runs, plan.size(10, 2)) for runs in (1, count)})
    for runs, samples in found.items():
        yield Row(f"{runs:,} retried and stopped: both commands", [took for took, _ in samples], " s")
        yield Row(
            f"{runs:,} retried and stopped: the latest slot",
            [lag for _, lag in samples],
            " ms",
            ("under", 1000),
        )


def _in_bulk(count: int, slots: int) -> tuple[float, float]:
    """The commands write to the store themselves, and so contend with the scheduler for its lock."""
    with Rig() as rig, ThreadPoolExecutor(1) as thread:

        def act(verb: str) -> float:
            return rig.timed(BIN / "dagu", verb, "many", "--all", "--yes")

        ours = Ours(rig)
        ours.define("many", "true")
        ours.define("tick", "true", schedule=[{"every": "1s"}], catchup_window="1h", overlap_policy="all")
        ours.start()
        ours.enqueue("many", count)
        act("stop")
        ours.work()
        rig.wait(lambda: not ours.row("SELECT 1 FROM slots WHERE outcome = 'pending'"), "the backlog")
        since, lags = int(time.time()) + 1, list[float]()
        acting = thread.submit(lambda: act("retry") + act("stop"))
        while len(lags) < slots or not acting.done():
            lags.append(lag_of(ours, since + len(lags)))
        return acting.result(), max(lags)


def lag_of(ours: Ours, second: int) -> float:
    """Until its run has started, which takes the scheduler, the store and the dispatcher."""
    time.sleep(max(0, second + 0.5 - time.time()))
    sql = f"""SELECT started_at - scheduled_at FROM attempts JOIN runs r ON r.id = run
              WHERE scheduled_at = {second * 1000} AND started_at IS NOT NULL"""
    return float(ours.rig.wait(lambda: ours.row(sql), "a slot's run")[0])
