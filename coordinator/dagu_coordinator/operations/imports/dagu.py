"""Importing an installation of Dagu.

What always holds:
- The source is only read.
- Every step can be repeated, so an import may be interrupted anywhere and started again.
- Schedules come before history, which takes longer: a scheduler that is at work must not fire on meanwhile.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from dagu_common import clock
from dagu_common.clock import DAY
from dagu_common.errors import ConflictError
from dagu_coordinator.operations.imports import dagu_runs, dagu_schedules
from dagu_coordinator.operations.imports.dagu_files import SchedulerState, UnreadableError
from dagu_coordinator.operations.imports.dagu_history import BATCH, store_history
from dagu_coordinator.operations.imports.dagu_home import find_home
from dagu_coordinator.operations.imports.dagu_survey import Count, Move, Report, Seen, select, survey
from dagu_coordinator.runs.housekeeping import remove_leftovers
from dagu_coordinator.service import startup
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import imports
from dagu_coordinator.store.transaction import batched

__all__ = ["Count", "Result", "import_home"]


class Result(NamedTuple):
    counts: dict[Count, int]
    faults: list[str]  # What could not be read, or was left out.
    warnings: list[str]


def import_home(installation: Installation, path: str, config_file: str, report: Report) -> Result:
    move, store = Move(installation, find_home(path, config_file), report), installation.store
    startup.check_log_folder(installation.config)
    if is_in_use := move.home.is_in_use():
        move.warnings.append("Dagu seems to be running; stop it, and import again before a scheduler starts")
    with _alone(installation):
        state, found = _scheduler_state(move), survey(move)
        new, outdated, keeps = select(move, found, is_in_use=is_in_use)
        for some in batched([(run.dag, run.run_id) for run in outdated], BATCH):
            store.write(partial(imports.remove_outdated, runs=some))
        dagu_schedules.take_suspensions(move, state)
        past = _without_queued(move, new)
        dagu_schedules.take_watermarks(move, state, found)
        for dag in {run.dag for run in past}:
            store.write(partial(imports.note_retention, dag=dag, keep=keeps[dag]))
        store_history(move, past)
        for dag in {run.dag for run in past}:  # A scheduler may have looked before there was anything to see.
            store.write(partial(imports.note_retention, dag=dag, keep=keeps[dag]))
        if outdated:
            remove_leftovers(store, installation.logs.live, installation.config.work_dir)
    return Result(move.counts, list(move.faults), [*move.warnings, *move.home.left_behind()])


@contextmanager
def _alone(installation: Installation) -> Iterator[None]:
    """Two at once could each move runs into the other's gaps."""
    os.makedirs(installation.config.data_dir, exist_ok=True)
    with open(os.path.join(installation.config.data_dir, "import.lock"), "wb") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConflictError("another import is under way") from None
        yield


def _scheduler_state(move: Move) -> SchedulerState:
    """Without it, the newest run of each DAG still tells how far its schedule had come."""
    try:
        return move.home.scheduler_state() or SchedulerState()
    except UnreadableError as error:
        move.complain(f"the scheduler's state: {error}")
        return SchedulerState()


def _without_queued(move: Move, new: list[Seen]) -> list[Seen]:
    """Queue here what waited in Dagu's queue, and return the rest."""
    waiting, past = move.home.queued(move.complain), []
    for run in new:
        is_queued = run.state == dagu_runs.QUEUED and (run.dag, run.run_id) in waiting
        if is_queued and run.attempts == 1:
            if dagu_schedules.take_queued(move, run):
                continue
        elif undone := _undone(run):
            move.warnings.append(f"run {run.run_id} of {run.dag} {undone}; `dagu retry` takes it further")
        past.append(run)
    return past


def _undone(run: Seen) -> str:
    if run.state == dagu_runs.FAILED and run.has_retries_left and clock.now() - run.finished_at < DAY:
        return "had retries to come, which are not made here"
    return {
        dagu_runs.RUNNING: "was running, and is recorded as failed",
        dagu_runs.QUEUED: "was queued, and is recorded as aborted",
        dagu_runs.WAITING: "was waiting for a person, and is recorded as aborted",
    }.get(run.state, "")
