"""What events and triggers cost the runs and slots beside them."""

import json
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

from bench.measures.slots import lag_of
from bench.measures.speed import drain_rate, run_seconds
from bench.plan import Plan
from bench.probe import Probe
from bench.report import Row, ratio
from bench.rig import Rig
from bench.systems.ours import Ours
from tests.support.waiting import free_port


class Notifying(Ours):
    """With a signed webhook that gets every event."""

    delay: float

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig)
        rig.spawn_module("bench.receiver", port := free_port())
        rig.wait_for_port(port)
        channels = {"all": {"webhook": f"http://127.0.0.1:{port}/", "secret": "a secret"}}
        settings = {"channels": channels, "routes": [{"to": "all", "events": "*"}]}
        (self.home / "config.yaml").write_text(json.dumps({"notifications": settings}))

    def settle(self) -> tuple[float, float]:
        """It also notes how far behind the deliveries were, since falling behind would flatter the rate."""
        first, last = super().settle()
        behind = "SELECT 1 FROM events WHERE id > (SELECT position FROM channels) LIMIT 1"
        self.rig.wait(lambda: not self.row(behind), "the deliveries", every=0.01)
        self.delay = time.time() - last
        return first, last


class Watching(NamedTuple):
    usual_lag: float  # Of a slot, in milliseconds.
    worst_lag: float
    cpu: float  # In percent of a core.
    megabytes: float


def events(plan: Plan) -> Iterator[Row]:
    count, notifying = plan.size(2000, 100), list[Notifying]()

    def with_webhook(rig: Rig) -> Ours:
        notifying.append(Notifying(rig))
        return notifying[-1]

    makers = {"no channel": Ours, "one webhook": with_webhook}
    rates = plan.interleave({name: partial(drain_rate, make, count) for name, make in makers.items()})
    yield from (Row(name, each, " runs/s") for name, each in rates.items())
    yield Row("from the last run's end to its delivery", [each.delay for each in notifying], " s")
    yield ratio("one webhook / none", rates["one webhook"], rates["no channel"], ("at least", 0.9))


def completion(plan: Plan) -> Iterator[Row]:
    count = plan.size(40, 5)
    with Rig() as rig:
        ours, probe, ended = Ours(rig), Probe(rig), rig.root / "ended"
        ours.define("job", probe.command)
        ours.define("first", f"date +%s%N > {ended}")
        ours.define("second", probe.command, triggers=[{"completed": "first"}])
        ours.define("warm", "true")
        ours.start()
        ours.work()
        run_seconds(ours, "warm")

        def gap() -> float:
            return (probe.started_at(partial(ours.enqueue, "first"))[1] - int(ended.read_text())) / 1e6

        times = plan.interleave(
            {
                "enqueue to start": partial(probe.milliseconds, partial(ours.enqueue, "job"), count),
                "end to triggered start": lambda: median(gap() for _ in range(count)),
            }
        )
    yield from (Row(f"{name}, p50", each, " ms") for name, each in times.items())
    yield ratio(
        "triggered / enqueued", times["end to triggered start"], times["enqueue to start"], ("at most", 2)
    )


def watch(plan: Plan) -> Iterator[Row]:
    many, slots = plan.size(100_000, 500), plan.size(30, 3)
    with Rig() as rig:
        for count in (0, many):
            (folder := rig.root / str(count)).mkdir()
            for index in range(count):
                (folder / f"{index}.csv").touch()
        found = plan.interleave(
            {count: partial(_watching, rig.root / str(count), slots) for count in (0, many)}
        )
    for count, samples in found.items():
        yield Row(f"{count:,} files: a slot's lag, p50", [each.usual_lag for each in samples], " ms")
        yield Row(f"{count:,} files: the worst", [each.worst_lag for each in samples], " ms", ("under", 1000))
        yield Row(f"{count:,} files: CPU", [each.cpu for each in samples], "%")
        yield Row(f"{count:,} files: peak memory", [each.megabytes for each in samples], " MB")


def _watching(folder: Path, slots: int) -> Watching:
    """The watch is added while a slot is due each second, so storing its files counts too."""
    with Rig() as rig:
        ours = Ours(rig)
        ours.define("tick", "true", schedule=[{"every": "1s"}], catchup_window="1h", overlap_policy="all")
        ours.start()
        ours.work()
        rig.wait(lambda: not ours.row("SELECT 1 FROM slots WHERE outcome = 'pending'"), "the backlog")
        ours.wait_until_idle()
        since, before = int(time.time()) + 1, ours.server.cpu_seconds()
        ours.define("watching", "true", triggers=[{"file": f"{folder}/*.csv"}])
        lags = []
        while len(lags) < slots or not ours.row("SELECT 1 FROM watches WHERE has_baseline = 1"):
            lags.append(lag_of(ours, since + len(lags)))
        cpu = 100 * (ours.server.cpu_seconds() - before) / len(lags)
        return Watching(median(lags), max(lags), cpu, ours.server.megabytes("VmHWM"))
