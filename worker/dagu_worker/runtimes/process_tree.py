"""Finding and signalling every process that one step started.

A command starts in a new session, and a process can leave a session only for one that it makes itself. So
a session belongs to a step wholly or not at all. It does if it is the running command's, or if it holds a
process with the step's mark, a child of one of the step's processes, or one that was found before. It never
does if it holds a process older than the step: such a one was at most handed a copy of the step's variables.

The guard imports this with nothing but the standard library at hand.
"""

import os
import signal
import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from dagu_worker.runtimes.process_table import Process, ProcessTable, new_mark, ticks_now

KILL_SECONDS = 5  # A process that waits for a dead disk or file server does not die even of SIGKILL.


@dataclass(eq=False)
class ProcessTree:
    mark: str = field(default_factory=new_mark)
    since: int = field(default_factory=ticks_now)
    leader: int = 0  # The running command. Once it has ended, its pid may be given to another process.
    _found: list[Process] = field(default_factory=list)

    def signal(self, table: ProcessTable, number: int, *, nested: bool) -> bool:
        """Whether it reached a process. Only with `nested` does it go to the steps of an inner worker."""
        if not table.by_pid:
            return bool(self.leader) and _signal_group(self.leader, number)
        self._found = self._members(table)
        self.leader = 0
        inner = () if nested else {each.session for each in self._found if self._is_nested(each)}
        # A signal to a group also reaches what its members have forked since the table was read.
        groups = dict.fromkeys(each.group for each in self._found if each.session not in inner)
        reached = [_signal_group(group, number) for group in groups]
        return any(reached)

    def _is_nested(self, process: Process) -> bool:
        return self.mark in process.marks[:-1]

    def _members(self, table: ProcessTable) -> list[Process]:
        now = ((table.by_pid.get(each.pid), each.started) for each in self._found)
        known = [each for each, started in now if each and each.started == started]
        pending = [self.leader, *(each.session for each in (*known, *table.by_mark[self.mark]))]
        members: list[Process] = []
        visited = {0, os.getsid(0)}
        while pending:
            if (session := pending.pop()) in visited:
                continue
            visited.add(session)
            processes = table.by_session[session]
            if session == self.leader or all(each.started >= self.since for each in processes):
                members += processes
                pending += (child.session for each in processes for child in table.by_parent[each.pid])
        return members


def kill_recorded(lines: Iterable[str]) -> None:
    """Kill the trees in the guard's file, again and again until none has a process left to fork."""
    records = filter(None, map(str.split, lines))
    trees = [ProcessTree(mark, int(since), int(leader)) for leader, mark, since, *_ in records]
    deadline = time.monotonic() + KILL_SECONDS
    while trees and time.monotonic() < deadline:
        table = ProcessTable(min(tree.since for tree in trees))
        trees = [tree for tree in trees if tree.signal(table, signal.SIGKILL, nested=True)]


def _signal_group(group: int, number: int) -> bool:
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True
