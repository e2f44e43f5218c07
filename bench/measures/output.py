"""A flood of step output on its way to the coordinator's disk."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from bench.measures.speed import run_seconds
from bench.plan import Plan
from bench.report import Row, ratio
from bench.rig import BenchError, Rig
from bench.systems.ours import Ours


class Flood(NamedTuple):
    seconds: float
    growth: float = 0  # Megabytes, in whichever process's peak memory rose more.


def output(plan: Plan) -> Iterator[Row]:
    from bench.bare_stream import seconds_to_send

    size = plan.size(1000, 40) * 10**6
    floods = plan.interleave(
        {"a bare gRPC stream": lambda: Flood(seconds_to_send(size)), "dagu-py": partial(_flood, size)}
    )
    bare, ours = rates = [[size / 1e6 / each.seconds for each in samples] for samples in floods.values()]
    for name, samples in zip(floods, rates, strict=True):
        yield Row(f"{name}, {size // 10**6:,} MB", samples, " MB/s")
    yield ratio("dagu-py / a bare gRPC stream", ours, bare, ("at least", 0.5))
    growth = [each.growth for each in floods["dagu-py"]]
    yield Row("peak memory above that for a twentieth of the output", growth, " MB", ("at most", 20))


def _flood(size: int) -> Flood:
    with Rig() as rig:
        ours = Ours(rig)
        ours.define("warm", f"head -c {size // 20} /dev/zero")
        ours.define("job", f"head -c {size} /dev/zero")
        ours.start()
        ours.work()
        run_seconds(ours, "warm")
        peaks = {process: process.megabytes("VmHWM") for process in (ours.server, ours.worker)}
        seconds = run_seconds(ours)
        if size not in [path.stat().st_size for path in ours.home.glob("logs/**/*.stdout")]:
            raise BenchError("the run ended before all of its output was stored")
        return Flood(seconds, max(process.megabytes("VmHWM") - peak for process, peak in peaks.items()))
