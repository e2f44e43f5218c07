"""What a local process, a container and an SSH host have in common.

A command ends when its process exits, not when its output closes. Cancelling the caller stops it, along
with everything else that its step has started. Cancelling again ends the grace.
"""

import signal
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from dagu_worker.runtimes.cgroups import Cgroup
from dagu_worker.runtimes.guard import Deadline
from dagu_worker.runtimes.pipes import Writer
from dagu_worker.runtimes.process_tree import ProcessTree
from dagu_worker.runtimes.usage import Usage


@dataclass(frozen=True)
class Supervision:
    """When a command may start, what it may use, and how it is stopped."""

    cleared: Callable[[], Awaitable[None]]
    signal: signal.Signals
    grace: Callable[[], float]  # Seconds, asked for when the time comes.
    deadline: Deadline | None = None  # Past it the command is killed, whatever this process does.
    cgroup: Cgroup | None = None
    tree: ProcessTree | None = None  # Shared by a step's commands. Outside a step, each has its own.
    usage: Usage | None = None  # What a step's commands have used between them.


class Runtime(Protocol):
    def temporary_file(self, text: str, suffix: str) -> AbstractContextManager[str]:
        """The path at which a command finds this text."""

    async def run(
        self,
        argv: Sequence[str],
        env: Mapping[str, str],
        cwd: str,
        stdout: Writer,
        stderr: Writer | None,
        supervision: Supervision,
    ) -> int:
        """The exit status, negative for a signal. Without `stderr`, both streams go to `stdout`."""
