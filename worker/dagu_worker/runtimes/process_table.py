"""The machine's processes as /proc shows them, and the marks that say which step started each.

A step's mark is a number that its processes inherit in two ways, since either can be lost:

- in a variable, which also keeps the marks of outer steps when a step runs `dagu start`. It is gone after
  `env -i`, and a daemon that sets its title, as nginx and Redis do, writes over it;
- as the soft limit on file locks. Linux does not enforce that limit, so programs leave it alone.

The guard imports this with nothing but the standard library at hand.
"""

import os
import re
import resource
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

MARKS_VARIABLE = "DAGU_STEP_MARKS"
_RLIMIT_LOCKS = 10  # `resource` has no name for it.
_IN_VARIABLE = re.compile(rf"(?:^|\0){MARKS_VARIABLE}=([0-9 ]*)".encode())
_IN_LIMIT = re.compile(rb"Max file locks +([0-9]+)")
_TICK_NS = 10**9 // os.sysconf("SC_CLK_TCK")
_MAX_LISTINGS = 20


class Process(NamedTuple):
    pid: int
    parent: int
    group: int
    session: int
    started: int  # In ticks since boot. With it, a pid names one process for good.
    marks: tuple[str, ...]  # The innermost step's is last.


class ProcessTable:
    """The live processes. Marks are read only from those that started at the tick `since` or later."""

    def __init__(self, since: int) -> None:
        self.by_pid: dict[int, Process] = {}
        self.by_session: dict[int, list[Process]] = defaultdict(list)
        self.by_parent: dict[int, list[Process]] = defaultdict(list)
        self.by_mark: dict[str, list[Process]] = defaultdict(list)
        for process in _processes(since):
            self.by_pid[process.pid] = process
            self.by_session[process.session].append(process)
            self.by_parent[process.parent].append(process)
            for mark in process.marks:
                self.by_mark[mark].append(process)


def new_mark() -> str:
    """Large enough to limit nothing, even on a system that counted locks."""
    return str(1 << 62 | int.from_bytes(os.urandom(7)))


def ticks_now() -> int:
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // _TICK_NS if sys.platform == "linux" else 0


@contextmanager
def marking(mark: str) -> Iterator[None]:
    """A process started in the block has the mark as its limit. vfork lets a child only inherit one."""
    before = resource.getrlimit(_RLIMIT_LOCKS) if sys.platform == "linux" else None
    if not before or before[1] != resource.RLIM_INFINITY:
        yield
        return
    _set_limit((int(mark), before[1]))
    try:
        yield
    finally:
        _set_limit(before)


def _set_limit(limits: tuple[int, int]) -> None:
    with suppress(ValueError, OSError):  # A sandbox may refuse.
        resource.setrlimit(_RLIMIT_LOCKS, limits)


def _processes(since: int) -> Iterator[Process]:
    """The list is read until it holds nothing new, or a process that forks and exits would slip through."""
    seen: set[str] = set()
    for _ in range(_MAX_LISTINGS if _is_our_proc() else 0):
        new = [name for name in os.listdir("/proc") if name.isdecimal() and name not in seen]
        if not new:
            return
        seen.update(new)
        yield from filter(None, (_process(pid, since) for pid in new))


def _is_our_proc() -> bool:
    """macOS has none, and that of another pid namespace has numbers that mean other processes here."""
    with suppress(OSError):
        return os.readlink("/proc/self") == str(os.getpid())
    return False


def _process(pid: str, since: int) -> Process | None:
    fields = _read(pid, "stat").rpartition(b") ")[2].split()
    # Zombies stay for good where no init process reaps them. One with more threads is still running.
    if not fields or (fields[0] in b"ZX" and int(fields[17]) <= 1):
        return None
    parent, group, session, started = (int(fields[index]) for index in (1, 2, 3, 19))
    return Process(int(pid), parent, group, session, started, _marks(pid) if started >= since else ())


def _marks(pid: str) -> tuple[str, ...]:
    found = (_IN_VARIABLE.search(_read(pid, "environ")), _IN_LIMIT.search(_read(pid, "limits")))
    return tuple(dict.fromkeys(mark for each in found if each for mark in each[1].decode().split()))


def _read(pid: str, name: str) -> bytes:
    """Nothing for a process that has gone, or that is not ours to look into."""
    with suppress(OSError), open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:
        return file.read()
    return b""
