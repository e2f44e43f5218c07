"""How much CPU time and memory a step's commands use.

The kernel's own figure for a child's peak memory starts at that of the process which started it. So it is
exact only for a command that outgrows the worker, and smaller ones are looked at while they run.
"""

import asyncio
import os
import re
import resource
import sys
from contextlib import suppress
from dataclasses import dataclass

from dagu_common.proto import worker_pb2 as pb

_FIRST_SECONDS, _LONGEST_SECONDS = 0.1, 2.0
_MAX_PROCESSES = 200  # In one look.
_SIZES = re.compile(rb"VmHWM:\s*(\d+) kB\s+VmRSS:\s*(\d+) kB")
_PEAK_UNIT = 1 if sys.platform == "darwin" else 1024


@dataclass
class Usage:
    cpu_seconds: float | None = None
    peak_bytes: int = 0
    bound_bytes: int = 0  # All that is known of a command that ended before it was looked at.

    def add(self, cpu_seconds: float, peak_bytes: int = 0) -> None:
        self.cpu_seconds = (self.cpu_seconds or 0) + cpu_seconds
        self.peak_bytes = max(self.peak_bytes, peak_bytes)

    def add_child(self, used: resource.struct_rusage) -> None:
        peak = used.ru_maxrss * _PEAK_UNIT
        is_its_own = used.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        self.add(used.ru_utime + used.ru_stime, peak if is_its_own else 0)
        self.bound_bytes = max(self.bound_bytes, peak)

    def record(self, status: pb.StepStatus) -> None:
        if self.cpu_seconds is not None:
            status.cpu_ms = round(self.cpu_seconds * 1000)
        status.peak_memory = self.peak_bytes or self.bound_bytes
        status.peak_is_bound = bool(self.bound_bytes and not self.peak_bytes)


class Sampler:
    """One timer for all commands, so that a short one costs no more than an entry in a map."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._watched: dict[int, tuple[Usage, float, float]] = {}  # With when it started, and is next due.
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, pid: int, usage: Usage) -> None:
        now = self._loop.time()
        self._watched[pid] = usage, now, now + _FIRST_SECONDS / 2
        self._timer = self._timer or self._loop.call_later(_FIRST_SECONDS, self._look)

    def forget(self, pid: int) -> None:
        self._watched.pop(pid, None)

    def _look(self) -> None:
        now = self._loop.time()
        for pid, (usage, started, due) in self._watched.items():
            if due <= now:
                usage.peak_bytes = max(usage.peak_bytes, _memory_below(pid))
                self._watched[pid] = usage, started, now + min((now - started) / 2, _LONGEST_SECONDS)
        self._timer = self._loop.call_later(_FIRST_SECONDS, self._look) if self._watched else None


def _memory_below(leader: int) -> int:
    """What a process and its descendants hold now, or the most that one of them has held."""
    pids, total, largest = [str(leader)], 0, 0
    for pid in pids:
        if sizes := _SIZES.search(_read(f"/proc/{pid}/status")):
            largest, total = max(largest, int(sizes[1])), total + int(sizes[2])
        pids += _read(f"/proc/{pid}/task/{pid}/children").decode().split()[: _MAX_PROCESSES - len(pids)]
    return max(total, largest) * 1024


def _read(path: str) -> bytes:
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            return os.read(descriptor, 8192)
        finally:
            os.close(descriptor)
    return b""
