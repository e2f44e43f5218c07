"""The process that kills steps which are past their deadlines while their worker is frozen.

It runs with nothing but the standard library at hand, and ends when the worker does.
"""

import os
import select
import signal
import sys
import time

from dagu_worker.runtimes.process_tree import kill_recorded

_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # The lease's.
_SECONDS = 0.1


def enforce(descriptor: int) -> None:
    """`descriptor` is the guard's file of steps."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    while not select.select([sys.stdin], [], [], _SECONDS)[0]:
        if overdue := _overdue(descriptor):
            kill_recorded(overdue & _overdue(descriptor))  # A line may have been read as it was written.


def _overdue(descriptor: int) -> set[str]:
    now, data = time.clock_gettime(_CLOCK), os.pread(descriptor, os.fstat(descriptor).st_size, 0)
    lines = data.decode().splitlines()
    return {line for line in lines if len(words := line.split()) == 4 and float(words[3]) < now}
