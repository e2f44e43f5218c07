"""What the processes cost: at rest, with many workers, for one command, and over time."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

from bench.measures.speed import median_of, run_seconds
from bench.plan import Plan
from bench.report import Row, ratio
from bench.rig import BIN, BenchError, Process, Rig
from bench.systems.ours import Ours
from dagu_common.config import load_config
from dagu_common.errors import DaguError

_BARE_TYPER = "import typer\n\ndef main(name: str):\n    print(name)\n\ntyper.run(main)\n"
_SOAK_BATCH = 1000
_SOAK_ALLOWANCE = 1.05  # A level figure still wanders this much between samples.


def idle(plan: Plan) -> Iterator[Row]:
    count, far_month = plan.size(1000, 50), (time.gmtime().tm_mon + 5) % 12 + 1
    with Rig() as rig:
        ours = Ours(rig)
        for index in range(count):
            ours.define(f"job{index}", "true", schedule=f"{index % 60} {index % 24} 1 {far_month} *")
        ours.start()
        ours.work()
        run_seconds(ours, "job0")
        time.sleep(plan.size(4, 1))
        limits = {"start-all": (ours.server, 130), "worker": (ours.worker, 70)}
        windows = [_cpu_percents([ours.server, ours.worker], plan.size(10, 2)) for _ in range(plan.repeats)]
        for (name, (process, limit)), samples in zip(limits.items(), zip(*windows, strict=True), strict=True):
            yield Row(f"{name} with {count:,} DAGs: share of a core", samples, "%", ("under", 1))
            yield Row(f"{name} with {count:,} DAGs: RSS", [process.megabytes()], " MB", ("at most", limit))


def workers(plan: Plan) -> Iterator[Row]:
    with Rig() as rig:
        ours = Ours(rig)
        ours.define("job", "true")
        ours.start()
        try:
            yield from asyncio.run(_hold_runs(ours, plan.size(500, 20), window=plan.size(10, 1)))
        except DaguError as error:
            raise BenchError(f"a light worker was cut off: {error}") from None


def cli(plan: Plan) -> Iterator[Row]:
    with Rig() as rig:
        Ours(rig).define("job", "true")
        (rig.root / "bare.py").write_text(_BARE_TYPER)
        commands = {
            "a bare typer command": partial(rig.timed, sys.executable, "bare.py", "job"),
            "dagu start": partial(rig.timed, BIN / "dagu", "start", "job"),
            "dagu status": partial(rig.timed, BIN / "dagu", "status", "job"),
        }
        for command in commands.values():
            command()
        times = plan.interleave(
            {name: partial(median_of, plan.size(5, 1), each) for name, each in commands.items()}
        )
    yield from (Row(name, [1000 * seconds for seconds in each], " ms") for name, each in times.items())
    for name, limit in (("dagu status", 1.5), ("dagu start", 2.5)):
        yield ratio(f"{name} / bare", times[name], times["a bare typer command"], ("at most", limit))


def soak(plan: Plan) -> Iterator[Row]:
    if plan.soak_minutes <= 0:
        return
    with Rig() as rig:
        ours = Ours(rig)
        ours.define("job", "echo done", hist_retention_runs=10_000)
        ours.start()
        ours.work()
        wal = ours.database.with_name(f"{ours.database.name}-wal")
        gauges: dict[tuple[str, str], Callable[[], float]] = {
            ("start-all: RSS", " MB"): ours.server.megabytes,
            ("worker: RSS", " MB"): ours.worker.megabytes,
            ("start-all: descriptors", ""): ours.server.descriptors,
            ("worker: descriptors", ""): ours.worker.descriptors,
            ("WAL size", " MB"): lambda: wal.stat().st_size / 1e6,
        }
        seconds = plan.soak_minutes * 60
        readings = [[gauge() for gauge in gauges.values()] for _ in _full_load(ours, seconds)]
        done = ours.row("SELECT max(id) FROM attempts WHERE finished_at IS NOT NULL")[0] or 0
        failures = ours.failures()
    yield Row(f"runs over {plan.soak_minutes:g} minutes", [done / seconds], " runs/s")
    yield Row("failed runs", [failures], "", ("at most", 0))
    third = max(1, len(readings) // 3)
    for (label, unit), series in zip(gauges, zip(*readings, strict=True), strict=True):
        # Peaks, because descriptors come and go with the steps that happen to be running.
        middle, last = max(series[third : 2 * third] or series), series[-third:]
        yield Row(f"{label} in the last third", last, unit)
        yield ratio(
            f"{label}, peak of the last / middle third", [max(last)], [middle], ("at most", _SOAK_ALLOWANCE)
        )


def _full_load(ours: Ours, seconds: float) -> Iterator[None]:
    """Keep the queue from running dry, and yield a few times a second."""
    end = time.monotonic() + seconds
    while True:
        if ours.row("SELECT count(*) FROM attempts WHERE state = 'queued'")[0] < _SOAK_BATCH:
            ours.enqueue("job", _SOAK_BATCH)
        time.sleep(0.25)
        yield
        if time.monotonic() > end:
            return


def _cpu_percents(processes: list[Process], seconds: float) -> list[float]:
    before, began = [each.cpu_seconds() for each in processes], time.perf_counter()
    time.sleep(seconds)
    elapsed = time.perf_counter() - began
    return [100 * (each.cpu_seconds() - used) / elapsed for each, used in zip(processes, before, strict=True)]


async def _hold_runs(ours: Ours, count: int, window: int) -> list[Row]:
    """Four full windows outlast the 30 seconds after which a silent worker's runs are failed."""
    from bench.crowd import crowd

    async with crowd(f"127.0.0.1:{ours.grpc_port}", load_config({}, ours.rig.env), count) as members:
        await asyncio.to_thread(ours.enqueue, "job", count)
        await asyncio.sleep(2)
        cpu = [(await asyncio.to_thread(_cpu_percents, [ours.server], window))[0] for _ in range(4)]
        await asyncio.gather(*(member.finish() for member in members))
        (succeeded,) = ours.row("SELECT count(*) FROM attempts WHERE state = 'succeeded' AND number = 1")
        return [
            Row(f"{count} workers: runs that did not succeed", [count - succeeded], "", ("at most", 0)),
            Row(f"{count} workers: sessions dropped", [sum(m.dropped for m in members)], "", ("at most", 0)),
            Row("the coordinator's share of a core", cpu, "%"),
            Row("the coordinator's RSS", [ours.server.megabytes()], " MB"),
        ]
