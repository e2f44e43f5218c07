"""Holding a run's local processes to its limits, in a control group below the worker's own."""

import errno
import glob
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from dagu_common.errors import explain
from dagu_common.text import format_size
from dagu_common.workflow.limits import Limits

_PERIOD = 100_000  # Microseconds.
_SHORTEST_QUOTA = 1000
_PREFIX = "dagu-run-"
_LEAF = "dagu-service"
# Between vfork and exec we can run nothing, so a shell joins the groups and then becomes the command.
_JOIN = 'while [ "$1" != -- ]; do echo $$ >"$1/cgroup.procs" || exit 126; shift; done; shift; exec "$@"'


class Cgroup:
    """In version 1 of control groups it is a directory for each controller, and in version 2 one for all."""

    def __init__(self, limits: Limits, warn: Callable[[str], None]) -> None:
        self._limits, self._warn = limits, warn
        self._is_made = False
        self._directories: set[Path] = set()
        self._name = f"{_PREFIX}{os.getpid()}-{os.urandom(6).hex()}"

    def joining(self, argv: Sequence[str]) -> Sequence[str]:
        """The group is made for the first command, since a run in containers may need none."""
        if not self._is_made:
            self._make()
        directories = map(str, self._directories)
        return ["/bin/sh", "-c", _JOIN, "dagu", *directories, "--", *argv] if self._directories else argv

    def explain_kill(self) -> None:
        if self._memory_kills():
            self._warn(
                f"a process was killed at the run's memory limit of {format_size(self._limits.memory)}"
            )

    def _memory_kills(self) -> int:
        for path in (
            each / name for each in self._directories for name in ("memory.events", "memory.oom_control")
        ):
            with suppress(OSError):
                if count := re.search(r"^oom_kill (\d+)", path.read_text(), re.MULTILINE):
                    return int(count[1])
        return 0

    def close(self) -> None:
        """What the run has left running keeps its limits, and a later run removes the group."""
        for directory in self._directories:
            with suppress(OSError):
                directory.rmdir()
        _open.discard(self._name)

    def _make(self) -> None:
        self._is_made = True
        for controller in ("cpu", "memory"):
            try:
                if getattr(self._limits, controller):
                    self._limit(controller)
            except OSError as error:
                self._warn(f"the {controller} limit is not enforced on the worker: {explain(error)}")

    def _limit(self, controller: str) -> None:
        parent, is_unified = _own_group(controller)
        if is_unified:
            _delegate(parent, controller)
        _sweep(parent)
        _open.add(self._name)
        (directory := parent / self._name).mkdir(exist_ok=True)
        required, optional = _settings(self._limits, controller, is_unified)
        for name, value in required.items():
            (directory / name).write_text(str(value))
        for name, value in optional.items():
            with suppress(OSError):
                (directory / name).write_text(str(value))
        self._directories.add(directory)


_open: set[str] = set()  # A group is empty between two steps, and must not be swept then.


def _settings(
    limits: Limits, controller: str, is_unified: bool
) -> tuple[dict[str, object], dict[str, object]]:
    """The files to write. Those for swap exist only where it is counted."""
    if controller == "memory" and is_unified:
        return {"memory.max": limits.memory}, {"memory.swap.max": 0}
    if controller == "memory":
        return {"memory.limit_in_bytes": limits.memory}, {"memory.memsw.limit_in_bytes": limits.memory}
    period = _PERIOD if limits.cpu * _PERIOD >= 1000 * _SHORTEST_QUOTA else 10 * _PERIOD
    quota = limits.cpu * period // 1000
    if is_unified:
        return {"cpu.max": f"{quota} {period}"}, {}
    return {"cpu.cfs_period_us": period, "cpu.cfs_quota_us": quota}, {}


def _own_group(controller: str) -> tuple[Path, bool]:
    """Its directory, and whether it is of version 2."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    groups = {name: path for _, names, path in lines for name in names.split(",")}
    is_unified = controller not in groups
    own = Path(groups.get("" if is_unified else controller, "/"))
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        (*_, root, place), (kind, *_, options) = line.split()[:5], line.partition(" - ")[2].split()
        fits = kind == "cgroup2" if is_unified else kind == "cgroup" and controller in options.split(",")
        if fits and own.is_relative_to(root):
            directory = place / own.relative_to(root)
            return directory.parent if directory.name == _LEAF else directory, is_unified
    raise OSError(errno.ENOENT, "no control group is mounted")


def _delegate(group: Path, controller: str) -> None:
    """In version 2 only a group without processes can limit those below it, so ours move down a level."""
    if controller not in (group / "cgroup.controllers").read_text().split():
        raise OSError(errno.ENOTSUP, "its controller is not delegated to this group", str(group))
    if (group / "cgroup.type").exists():  # The machine's root has no such file, and no such rule.
        (group / _LEAF).mkdir(exist_ok=True)
        for pid in (group / "cgroup.procs").read_text().split():
            with suppress(ProcessLookupError):
                (group / _LEAF / "cgroup.procs").write_text(pid)
    (group / "cgroup.subtree_control").write_text(f"+{controller}")


def _sweep(parent: Path) -> None:
    """Remove the groups of runs that have ended. One that still has a process refuses."""
    for name in glob.glob(f"{_PREFIX}*-*", root_dir=parent):
        pid = name.removeprefix(_PREFIX).partition("-")[0]
        if name not in _open and (pid == str(os.getpid()) or not os.path.exists(f"/proc/{pid}")):
            with suppress(OSError):
                (parent / name).rmdir()
