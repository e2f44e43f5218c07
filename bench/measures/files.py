"""Shipping many small files to a worker, and one large file back."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from bench.plan import Plan
from bench.report import Row, ratio
from bench.rig import BenchError, Rig
from bench.systems.ours import Ours

_FILE_BYTES, _PER_FOLDER = 1000, 100
_NONE, _SOME, _FLOOR = (
    "no dependencies",
    "with dependencies",
    "writing and removing those files, on every core",
)
_SPREAD = "with dependencies, 2 processes"


class Move(NamedTuple):
    seconds: float
    growth: tuple[float, float] = (0, 0)  # Megabytes of peak memory: the worker's and the coordinator's.


def dependencies(plan: Plan) -> Iterator[Row]:
    files, runs = plan.size(1000, 50), plan.size(200, 10)
    rates = plan.interleave(
        {
            _NONE: partial(_drain_rate, 0, 10 * runs),
            _SOME: partial(_drain_rate, files, runs),
            _SPREAD: partial(_drain_rate, files, runs, processes=2),
            _FLOOR: partial(_floor_rate, files, runs),
        }
    )
    yield from (Row(name, each, " runs/s") for name, each in rates.items())
    yield ratio(f"{files:,} dependencies / none", rates[_SOME], rates[_NONE], ("at least", 0.33))
    yield ratio("the floor / none", rates[_FLOOR], rates[_NONE])
    yield ratio(f"{files:,} dependencies / the floor", rates[_SOME], rates[_FLOOR])
    yield ratio("the same with 2 processes", rates[_SPREAD], rates[_FLOOR])


def artifact(plan: Plan) -> Iterator[Row]:
    from bench.bare_stream import seconds_to_send

    size = plan.size(1024, 40) << 20
    moves = plan.interleave(
        {"a bare gRPC stream": lambda: Move(seconds_to_send(size)), "dagu-py": partial(_move, size)}
    )
    bare, ours = rates = [[size / 1e6 / each.seconds for each in samples] for samples in moves.values()]
    for name, samples in zip(moves, rates, strict=True):
        yield Row(f"{name}, {size >> 20:,} MiB", samples, " MB/s")
    yield ratio("dagu-py / a bare gRPC stream", ours, bare, ("at least", 0.5))
    for index, side in enumerate(("worker", "coordinator")):
        growth = [each.growth[index] for each in moves["dagu-py"]]
        yield Row(f"the {side}'s peak memory above that for a run with none", growth, " MB", ("under", 100))


def _drain_rate(files: int, runs: int, processes: int = 1) -> float:
    with Rig() as rig:
        ours = Ours(rig, processes=processes)
        _write_files(ours.home / "dags/lib", files)
        ours.define("job", "true", **({"dependencies": "lib"} if files else {}))
        ours.start()
        for queued in range(0, runs, 1000):
            ours.enqueue("job", min(1000, runs - queued))
        ours.work()
        first, last = ours.settle()
        return runs / (last - first)


def _floor_rate(files: int, runs: int) -> float:
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool, Rig() as rig:
        lay_out = partial(_lay_out_once, rig.root)
        list(pool.map(lay_out, [1] * 8))
        began = time.perf_counter()
        list(pool.map(lay_out, [files] * runs))
        return runs / (time.perf_counter() - began)


def _lay_out_once(root: Path, files: int) -> None:
    _write_files(folder := Path(tempfile.mkdtemp(dir=root)), files)
    shutil.rmtree(folder)


def _write_files(root: Path, files: int) -> None:
    for number in range(files):
        if not number % _PER_FOLDER:
            os.makedirs(folder := f"{root}/{number // _PER_FOLDER}")
        fd = os.open(f"{folder}/{number}.py", os.O_WRONLY | os.O_CREAT)
        os.write(fd, b"%*d" % (_FILE_BYTES, number))
        os.close(fd)


def _move(size: int) -> Move:
    with Rig() as rig:
        with open(source := rig.root / "large", "wb") as file:
            for _ in range(size >> 20):
                file.write(os.urandom(1 << 20))
            os.fsync(file)
        ours = Ours(rig)
        ours.define("warm", "true")
        ours.define("job", f'ln {source} "$DAG_RUN_ARTIFACTS_DIR"')
        ours.start()
        ours.work()
        ours.enqueue("warm")
        ours.settle()
        peaks = [each.megabytes("VmHWM") for each in (ours.worker, ours.server)]
        ours.enqueue("job")
        first, last = ours.settle()
        if ours.row("SELECT size FROM blob_totals")[0] < size:
            raise BenchError("the run ended before all of its artifact was stored")
        growth = ours.worker.megabytes("VmHWM") - peaks[0], ours.server.megabytes("VmHWM") - peaks[1]
        return Move(last - first, growth)
