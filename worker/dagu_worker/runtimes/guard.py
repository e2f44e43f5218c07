"""Kills a worker's steps and removes its temporary files when it dies, even by SIGKILL.

The guard is a shell that waits on a pipe which only the worker holds. The running steps are listed
in a file and not sent down the pipe, so the guard costs nothing until it is needed.

Steps that have a deadline get a second guard, which reads that file all the time, for a worker that freezes.
"""

import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from dagu_worker.runtimes.process_tree import ProcessTree

# The commands are frozen while Python starts, and not killed, because their children are found through them.
# Should Python have been removed meanwhile, the shell kills what it can.
_SCRIPT = """
trap '' HUP INT TERM
read _
signal() {
    while read leader _; do [ "${leader:-0}" = 0 ] || kill -s "$1" -- "-$leader"; busy=$busy$leader; done
}
steps=$1/steps
[ -e "$steps" ] || steps=/dev/fd/$5
signal STOP < "$steps"
[ -z "$busy" ] || "$2" -I -S -c "$3" "$4" < "$steps" || signal KILL < "$steps"
exec > /dev/null
rm -rf "$1" || { sleep 1; chmod -R u+rwx "$1"; rm -rf "$1"; }
"""
_KILL = """
import sys
sys.path.append(sys.argv[1])
from dagu_worker.runtimes.process_tree import kill_recorded
kill_recorded(sys.stdin)
"""
_ENFORCE = """
import sys
sys.path.append(sys.argv[1])
from dagu_worker.runtimes.deadlines import enforce
enforce(int(sys.argv[2]))
"""
_PACKAGES = str(Path(__file__).parents[2])
_WIDTH = 80
_BLANK = b"\n".rjust(_WIDTH)


@dataclass(eq=False)
class Deadline:
    at: float = math.inf
    trees: set[ProcessTree] = field(default_factory=set)
    # They pass it on to whatever guards a command that is not a process of this machine.
    followers: set[Callable[[float], None]] = field(default_factory=set)

    @contextmanager
    def followed_by(self, follower: Callable[[float], None]) -> Iterator[None]:
        follower(self.at)
        self.followers.add(follower)
        try:
            yield
        finally:
            self.followers.discard(follower)


@dataclass
class _Entry:
    line: int
    deadline: Deadline | None
    leader: int = 0  # The pid of the step's running command, or 0 between two.


class Guard:
    def __init__(self, directory: str, life: int | None = None) -> None:
        """`life` is the lock file by which others tell that this process lives. The guard has it as its
        stdout until the steps are dead, so that nothing which they hold is handed on sooner.
        """
        self._fd = os.open(os.path.join(directory, "steps"), os.O_CREAT | os.O_RDWR, 0o600)
        os.write(self._fd, _BLANK * 256)  # Claimed now, so that a full disk cannot get in the way later.
        self._entries: dict[ProcessTree, _Entry] = {}
        self._free: list[int] = []
        arguments = (directory, sys.executable, _KILL, _PACKAGES, str(self._fd))
        self._process = self._start("/bin/sh", "-c", _SCRIPT, "dagu-guard", *arguments, stdout=life)
        self._enforcer: subprocess.Popen[bytes] | None = None

    def watch(self, tree: ProcessTree, deadline: Deadline | None) -> None:
        if deadline:
            self._keep_enforcer()
            deadline.trees.add(tree)
        if tree not in self._entries:
            self._entries[tree] = _Entry(self._free.pop() if self._free else len(self._entries), deadline)
            self._record(tree)

    def note_leader(self, tree: ProcessTree, leader: int) -> None:
        if tree in self._entries:
            self._entries[tree].leader = leader
            self._record(tree)

    def extend(self, deadline: Deadline, at: float) -> None:
        deadline.at = at
        for tree in deadline.trees:
            self._record(tree)
        for follower in deadline.followers:
            follower(at)

    def watches(self, tree: ProcessTree) -> bool:
        return tree in self._entries

    def forget(self, tree: ProcessTree) -> None:
        if entry := self._entries.pop(tree, None):
            self._free.append(entry.line)
            self._write(entry.line, _BLANK)
            if entry.deadline:
                entry.deadline.trees.discard(tree)

    def close(self) -> None:
        if not self._entries:
            with suppress(OSError):
                os.ftruncate(self._fd, 0)  # A shell reads blank lines too one byte at a time.
        os.close(self._fd)
        for process in filter(None, (self._enforcer, self._process)):
            process.communicate()

    def _keep_enforcer(self) -> None:
        if not self._enforcer or self._enforcer.poll() is not None:
            self._enforcer = self._start(sys.executable, "-I", "-S", "-c", _ENFORCE, _PACKAGES, str(self._fd))

    def _start(self, *argv: str, stdout: int | None = None) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            argv,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL if stdout is None else stdout,
            stderr=subprocess.DEVNULL,
            pass_fds=[self._fd],  # A cleaner of temporary files may take its name.
            cwd="/",
            env={"PATH": os.defpath, "LD_LIBRARY_PATH": os.environ.get("LD_LIBRARY_PATH", "")},
            start_new_session=True,
        )

    def _record(self, tree: ProcessTree) -> None:
        entry = self._entries[tree]
        deadline = f"{entry.deadline.at:.2f}" if entry.deadline else ""
        self._write(
            entry.line,
            f"{entry.leader} {tree.mark} {tree.since} {deadline}".ljust(_WIDTH - 1).encode() + b"\n",
        )

    def _write(self, line: int, data: bytes) -> None:
        with suppress(OSError):
            os.pwrite(self._fd, data, line * _WIDTH)
