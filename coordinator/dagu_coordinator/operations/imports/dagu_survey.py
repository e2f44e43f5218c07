"""A first look at all of Dagu's runs, which keeps little of each, and what is to become of them."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property, partial
from typing import NamedTuple

from dagu_common import clock
from dagu_common.clock import DAY
from dagu_common.protocol.states import Trigger
from dagu_common.text import shorten
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import dags
from dagu_coordinator.operations.imports import dagu_runs
from dagu_coordinator.operations.imports.dagu_files import Snapshot, UnreadableError, read_record
from dagu_coordinator.operations.imports.dagu_home import Home, stamp_of
from dagu_coordinator.runs import inputs
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import imports
from dagu_coordinator.store.imports import IMPORTED
from dagu_coordinator.store.retention import DEFAULT_DAYS, Keep

Report = Callable[[str, int, int], None]  # A stage, how much of it is done, and how much there is.
_UNFINISHED = (dagu_runs.NOT_STARTED, dagu_runs.RUNNING, dagu_runs.QUEUED, dagu_runs.WAITING)


class Count(StrEnum):
    IMPORTED = "Runs imported"
    CHILDREN = "Child runs imported"
    PRESENT = "Already here"
    EXPIRED = "Past retention"
    QUEUED = "Queued here"
    SUSPENDED = "DAGs suspended"
    WATERMARKS = "Watermarks set"


class Seen(NamedTuple):
    """A run that is not a child."""

    created_at: int
    dag: str
    run_id: str
    folder: str
    attempt: str  # The name of its latest attempt's folder.
    attempts: int
    state: int
    finished_at: int
    trigger: Trigger
    scheduled_at: int | None
    version: str
    has_retries_left: bool


@dataclass
class Move:
    """One import: where from, where to, and what it has to tell."""

    installation: Installation
    home: Home
    report: Report
    counts: dict[Count, int] = field(default_factory=lambda: dict.fromkeys(Count, 0))
    faults: dict[str, None] = field(default_factory=dict)  # What was left out.
    warnings: list[str] = field(default_factory=list)
    unloadable: set[str] = field(default_factory=set)  # Definitions, so that each is tried once.

    def complain(self, fault: str) -> None:
        self.faults[fault] = None

    @cached_property
    def files(self) -> Mapping[str, DagFile]:
        """Ours, by name. A valid one comes before a broken one."""
        self.installation.catalog.follow_scheduler()
        listed = sorted(dags.listed(self.installation), key=lambda file: not file.error)
        return {file.name: file for file in listed}


class Selection(NamedTuple):
    new: list[Seen]
    outdated: list[Seen]  # Those of `new` that take the place of an earlier copy.
    keeps: dict[str, Keep]


def survey(move: Move) -> dict[str, list[Seen]]:
    """By DAG, oldest first."""
    folders, now = list(move.home.run_folders(move.complain)), clock.now()
    found: dict[str, list[Seen]] = defaultdict(list)
    for done, folder in enumerate(folders, 1):
        if run := dagu_runs.read_run(folder, move.complain):
            found[shorten(run.status.name, 512)].append(_seen(run, now))
        move.report("Reading", done, len(folders))
    return {dag: sorted(runs) for dag, runs in found.items()}


def select(move: Move, found: Mapping[str, list[Seen]], *, is_in_use: bool) -> Selection:
    chosen = Selection([], [], {})
    for dag, runs in found.items():
        chosen.keeps[dag] = keep = _keep(move, runs[-1])
        ids = [run.run_id for run in runs]
        stored = move.installation.store.read(partial(imports.stored, dag=dag, run_ids=ids))
        expired = set(_expired(move, runs, keep))
        newest = {run.run_id: run for run in runs}
        for run in runs:
            here = stored.get(run.run_id)
            if run is not newest[run.run_id]:
                move.complain(f"{run.folder}: a later run of {dag} has its id")
            elif here and not _is_outdated(move, run, here):
                move.counts[Count.PRESENT] += 1
            elif run.run_id in expired:
                move.counts[Count.EXPIRED] += 1
            elif is_in_use and run.state in _UNFINISHED:
                move.complain(f"run {run.run_id} of {dag} has not finished, and Dagu is still at work")
            else:
                chosen.new.append(run)
                chosen.outdated.extend([run] if here else [])
    chosen.new.sort()
    return chosen


def _seen(run: dagu_runs.SourceRun, now: int) -> Seen:
    folder, status = run.attempts[-1]
    return Seen(
        created_at=min(run.created_at, now),
        dag=shorten(status.name, 512),
        run_id=status.dag_run_id,
        folder=run.folder,
        attempt=os.path.basename(folder),
        attempts=len(run.attempts),
        state=status.status,
        finished_at=dagu_runs.last_seen(status, stamp_of(folder)),
        trigger=run.trigger,
        scheduled_at=run.scheduled_at,
        version=run.version,
        has_retries_left=status.auto_retry_count < status.auto_retry_limit,
    )


def _is_outdated(move: Move, run: Seen, here: imports.Stored) -> bool:
    if here.latest_mark.startswith(IMPORTED):
        return here.latest_mark != IMPORTED + run.version
    # It was retried here, or taken over from Dagu's queue, or else it is another run altogether.
    if not here.first_mark.startswith(IMPORTED) and run.state != dagu_runs.QUEUED:
        move.warnings.append(f"{run.dag} has a run {run.run_id} of its own, which is kept in place of Dagu's")
    return False


def _keep(move: Move, newest: Seen) -> Keep:
    """The DAG's file decides or, without one, its newest run. While it is broken, nothing is left out."""
    if file := move.files.get(newest.dag):
        return Keep(-1) if file.error else inputs.keep_of(file.dag)
    with suppress(UnreadableError):
        then = read_record(os.path.join(newest.folder, newest.attempt, "dag.json"), Snapshot)
        return Keep(then.hist_retention_days or DEFAULT_DAYS, then.hist_retention_runs)
    return Keep()


def _expired(move: Move, runs: list[Seen], keep: Keep) -> Iterator[str]:
    """The ids of those that retention would remove at once."""
    if keep.runs:
        ended = {run.run_id: run.created_at for run in runs if run.state != dagu_runs.QUEUED}
        ended |= move.installation.store.read(lambda tx: imports.newest_finished(tx, runs[0].dag, keep.runs))
        yield from sorted(ended, key=ended.__getitem__)[: -keep.runs]
    elif keep.days >= 0:
        cutoff = clock.now() - keep.days * DAY
        yield from (run.run_id for run in runs if run.finished_at <= cutoff)
