"""Where things are in an installation of Dagu. Nothing here writes."""

import glob
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from dagu_common import yamltree
from dagu_common.clock import to_instant
from dagu_common.errors import NotFoundError, explain
from dagu_common.text import read_text, shorten, snake_case
from dagu_common.workflow.definition import MAX_FILE_BYTES
from dagu_coordinator.operations.imports.dagu_files import (
    QueueItem,
    SchedulerState,
    UnreadableError,
    read_record,
)

Complain = Callable[[str], None]
_STAMP = re.compile(r"[a-z-]+_([0-9]{8}_[0-9]{6})(?:_([0-9]{3}))?Z_")
_CHILD_FOLDERS = ("children", "subdags", "sub")
# Dagu's own defaults for when a heartbeat and the scheduler's lock are stale.
_HEARTBEAT_SECONDS, _LOCK_SECONDS = 90, 30


@dataclass(frozen=True)
class Home:
    path: str
    data: str
    runs: str
    logs: str
    queue: str
    proc: str
    suspend: str

    def run_folders(self, complain: Complain) -> Iterator[str]:
        """They are at DAG/dag-runs/YEAR/MONTH/DAY/RUN."""

        def below(folder: str, depth: int) -> Iterator[str]:
            try:
                for path in subfolders(folder):
                    yield from below(path, depth - 1) if depth > 1 else [path]
            except UnreadableError as error:
                complain(str(error))

        return (path for path in below(self.runs, 6) if stamp_of(path))

    def scheduler_state(self) -> SchedulerState | None:
        paths = (os.path.join(each, "scheduler", "state.json") for each in (self.data, self.path))
        return next((read_record(path, SchedulerState) for path in paths if os.path.lexists(path)), None)

    def queued(self, complain: Complain) -> set[tuple[str, str]]:
        """The DAG and the run id of each."""
        found = set()
        for path in _matches(self.queue, "*/item_*.json"):
            try:
                run = read_record(path, QueueItem).dag_run
                found.add((run.name, run.id))
            except UnreadableError as error:
                complain(str(error))
        return found

    def suspend_flags(self) -> dict[str, int]:
        """When each was set, by its name."""
        try:
            with os.scandir(self.suspend) as entries:
                flags = [each for each in entries if each.name.endswith(".suspend")]
                return {
                    each.name.removesuffix(".suspend"): each.stat().st_mtime_ns // 10**6 for each in flags
                }
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise UnreadableError(explain(error)) from None

    def is_in_use(self) -> bool:
        """Whether a scheduler or a run of Dagu has lately shown a sign of life."""
        locks = [
            path for each in (self.data, self.path) for path in _matches(each, "scheduler/locks/.dagu_*")
        ]
        heartbeats = _matches(self.proc, "*/*/*.proc")
        return any(_age(path) < _LOCK_SECONDS for path in locks) or any(
            _age(path) < _HEARTBEAT_SECONDS for path in heartbeats
        )

    def log_file(self, written: str, run_id: str, attempt_folder: str) -> str | None:
        """None for a log that is empty. The path is absolute, but the home may have moved since."""
        parts = [part for part in re.split(r"[/\\]", written) if part not in ("", ".", "..")]
        missing = UnreadableError(f"{shorten(written, 1000)}: there is no such file")
        if not parts or "\0" in written:
            raise missing
        candidates = [os.path.join(self.logs, *parts[-count:]) for count in (5, 4, 3)]
        if any(f"_{part}".endswith(f"_{run_id}") for part in parts[-3:-1]):  # It may have its own `log_dir`.
            candidates.append(os.path.join("/", *parts))
        if found := next(filter(os.path.lexists, [*candidates, f"{attempt_folder}/{parts[-1]}"]), None):
            return found
        # For a remote worker's step, the coordinator makes a file only when there is something in it.
        is_streamed = written.endswith((".stdout.log", ".stderr.log"))
        if is_streamed and any(os.path.isdir(os.path.dirname(each)) for each in candidates):
            return None
        raise missing

    def left_behind(self) -> Iterator[str]:
        """What it has that no import brings along."""
        if _matches(self.data, "*/*.dat"):
            yield f"{self.data} has history from before version 1.17; Dagu's `migrate history` converts it"
        for name, what in (("artifacts", "artifacts"), ("dag-state", "the values of state steps")):
            if _matches(folder := os.path.join(self.data, name), "*"):
                yield f"{what} are not imported, and stay in {folder}"


def find_home(path: str, config_file: str) -> Home:
    if not os.path.isdir(path):
        raise NotFoundError(f"{path} is not a folder")
    settings = _paths_in(config_file or _own_config(path))

    def folder(key: str, *default: str) -> str:
        return os.path.join(path, os.path.expanduser(settings.get(key) or os.path.join(*default)))

    data = folder("data_dir", "data")
    home = Home(
        path=path,
        data=data,
        runs=folder("dag_runs_dir", data, "dag-runs"),
        logs=folder("log_dir", "logs"),
        queue=folder("queue_dir", data, "queue"),
        proc=folder("proc_dir", data, "proc"),
        suspend=folder("suspend_flags_dir", "suspend"),
    )
    signs = (home.runs, home.suspend, os.path.join(data, "scheduler"))
    if not any(map(os.path.lexists, signs)) and not any(home.left_behind()):
        raise NotFoundError(
            f"{path} holds nothing of Dagu's, since there is no {home.runs}; "
            "give its DAGU_HOME, or else ~/.local/share/dagu"
        )
    return home


def subfolders(folder: str) -> list[str]:
    """Dagu hides what it has withdrawn, such as an attempt that was dequeued."""
    try:
        with os.scandir(folder) as entries:
            return sorted(each.path for each in entries if each.is_dir() and not each.name.startswith("."))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise UnreadableError(explain(error)) from None


def attempt_folders(run_folder: str) -> list[str]:
    """Oldest first."""
    return sorted(filter(stamp_of, subfolders(run_folder)), key=stamp_of)


def child_folders(run_folder: str, depth: int = 32) -> Iterator[str]:
    """Of every run below this one."""
    for holder in subfolders(run_folder) if depth else ():
        for child in subfolders(holder) if os.path.basename(holder) in _CHILD_FOLDERS else ():
            yield child
            yield from child_folders(child, depth - 1)


def stamp_of(folder: str) -> int:
    """When the folder of a run or an attempt was made, or 0 for any other."""
    if found := _STAMP.match(os.path.basename(folder)):
        with suppress(ValueError):
            moment = datetime.strptime(found[1], "%Y%m%d_%H%M%S").replace(tzinfo=UTC)
            return max(0, to_instant(moment) + int(found[2] or 0))
    return 0


def _own_config(home: str) -> str:
    beside_xdg = re.sub(r"/\.local/share/dagu$", "/.config/dagu", home)
    paths = (os.path.join(each, "config.yaml") for each in (home, beside_xdg))
    return next(filter(os.path.exists, paths), "")


def _paths_in(config_file: str) -> dict[str, str]:
    """Older files have them at the top, and not under `paths`."""
    documents = yamltree.parse(read_text(config_file, MAX_FILE_BYTES), config_file) if config_file else []
    sections = [each for top in documents if isinstance(top, dict) for each in (top, top.get("paths"))]
    pairs = (pair for section in sections if isinstance(section, dict) for pair in section.items())
    return {snake_case(key): str(value) for key, value in pairs if isinstance(value, str)}


def _matches(folder: str, pattern: str) -> list[str]:
    return glob.glob(os.path.join(glob.escape(folder), pattern))


def _age(path: str) -> float:
    with suppress(OSError):
        return abs(time.time() - os.stat(path).st_mtime)
    return float("inf")
