"""A command that says when its process started."""

import os
import select
import shlex
import time
from collections.abc import Callable
from statistics import median

from bench.rig import BenchError, Rig

_IDLE_SECONDS = 0.05  # Between samples, for the last run to be over.


class Probe:
    def __init__(self, rig: Rig) -> None:
        os.mkfifo(path := rig.root / "probe")
        self._pipe = os.open(path, os.O_RDWR)
        rig.callback(os.close, self._pipe)
        self.command = f"date +%s%N > {shlex.quote(str(path))}"

    def milliseconds(self, launch: Callable[[], object], count: int) -> float:
        """The median time from calling `launch` to the command's own reading of the clock."""
        return (
            median(started - began for began, started in (self.started_at(launch) for _ in range(count)))
            / 1e6
        )

    def started_at(self, launch: Callable[[], object]) -> tuple[int, int]:
        """When `launch` was called and when the command read the clock, in nanoseconds."""
        time.sleep(_IDLE_SECONDS)
        began = time.time_ns()
        launch()
        if not select.select([self._pipe], [], [], 120)[0]:
            raise BenchError("the probe did not start within two minutes")
        return began, int(os.read(self._pipe, 100))
