"""What a database in another zone costs."""

import re
import signal
import time
from collections.abc import Callable, Iterator
from functools import partial
from urllib.parse import urlsplit

from bench import systems
from bench.measures.speed import databases, drain_rate
from bench.plan import Plan
from bench.report import Row, ratio
from bench.rig import Process, Rig
from bench.systems.ours import Ours
from tests.support.waiting import free_port

MILLISECONDS = 2


def distance(plan: Plan) -> Iterator[Row]:
    if not systems.has_postgres():
        return
    count, batch = plan.size(2000, 100), plan.size(1000, 50)
    with databases() as database:
        rates = plan.interleave(
            {
                "next door": partial(drain_rate, lambda rig: Ours(rig, database()), count),
                f"{MILLISECONDS} ms away": partial(drain_rate, lambda rig: _far(rig, database())[0], count),
            }
        )
        yield from (Row(f"drain, {name}", each, " runs/s") for name, each in rates.items())
        near, far = rates.values()
        yield ratio("drain, away / next door", far, near, ("at least", 0.7))
        samples = [_batches(database, batch) for _ in range(plan.repeats)]
    seconds, enqueue, dispatch = zip(*samples, strict=True)
    yield Row(f"a batch of {batch:,} enqueued, away", seconds, " s", ("under", 2))
    yield Row("round trips to enqueue 200 runs", enqueue, "", ("at most", 10))
    yield Row(
        "most round trips in a transaction, as 200 runs start and end at once", dispatch, "", ("at most", 10)
    )


def _far(rig: Rig, url: str) -> tuple[Ours, Process]:
    port, target = free_port(), urlsplit(url).port
    relay = rig.spawn_module("bench.relay", port, target, MILLISECONDS)
    rig.wait_for_port(port)
    ours = Ours(rig, url.replace(f":{target}/", f":{port}/"))
    ours.direct_url = url
    return ours, relay


def _batches(database: Callable[[], str], count: int) -> tuple[float, int, int]:
    with Rig() as rig:
        ours, relay = _far(rig, database())

        def most_trips() -> int:
            """Of the transactions since the last call."""
            before = relay.log().count("\n")
            relay.popen.send_signal(signal.SIGUSR1)
            rig.wait(lambda: relay.log().count("\n") > before, "the relay's counts")
            return max(map(int, re.findall(r"\d+", relay.log().splitlines()[-1])), default=0)

        ours.define("job", "true", hist_retention_days=-1)
        ours.define("parked", "true", worker_selector={"no": "such"})
        ours.start()
        began = time.perf_counter()
        ours.enqueue("parked", count)
        seconds = time.perf_counter() - began
        most_trips()
        ours.enqueue("job", 200)
        enqueue = most_trips()
        ours.work(slots=200)
        rig.wait(
            lambda: not ours.row("SELECT 1 FROM attempts WHERE dag = 'job' AND finished_at IS NULL"), "runs"
        )
        return seconds, enqueue, most_trips()
