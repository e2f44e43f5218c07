"""Renaming a DAG and its file, with all that is kept under its name. `runs/renaming.py` says how."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from dagu_common.errors import ConflictError, InvalidError
from dagu_common.file_names import file_name
from dagu_common.protocol.event_types import EventType
from dagu_common.workflow.definition import SUFFIXES, stem
from dagu_coordinator.catalog import writing
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import dag_files, history
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.runs import renaming
from dagu_coordinator.schedule.rules import rules_of
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import lease, records, renames, schedules, webhooks
from dagu_coordinator.store.renames import Rename
from dagu_coordinator.store.transaction import Tx

_MOST_NAMED = 10


class Renamed(NamedTuple):
    name: str
    warnings: list[str]  # What still goes by the old name.


def rename(installation: Installation, file: DagFile, name: str) -> Renamed:
    """Asking again finishes a rename that was cut short."""
    config, store = installation.config, installation.store
    path = _path_for(installation, file, name)
    history.repair(installation)
    with dag_files.changing(installation, file.path):
        if (file.path, path) not in [each[2:4] for each in renaming.finish(config, store)]:
            file = installation.catalog.load(file.path)
            _begin(installation, file, _as_renamed(installation, file, path))
            renaming.finish(config, store)
    installation.catalog.scan()
    return Renamed(stem(path), list(_left_behind(installation, file, stem(path))))


def _path_for(installation: Installation, file: DagFile, name: str) -> str:
    """It stays in its folder, and keeps its suffix unless the name has one."""
    base = os.path.basename(dag_files.path_for(installation, name))
    base = base if name.endswith(SUFFIXES) else name + os.path.splitext(file.path)[1]
    path = os.path.join(os.path.dirname(file.path), base)
    if not path.endswith(SUFFIXES) or not installation.catalog.is_in_folder(path):
        raise ConflictError(f"{file.path} is not one of the DAG folder's files")
    if installation.catalog.is_setting(path):
        raise InvalidError(f'the name "{name}" belongs to a settings file')
    return path


def _as_renamed(installation: Installation, file: DagFile, path: str) -> DagFile:
    """What the file will be, if nothing on disk stands in the way."""
    name, catalog = stem(path), installation.catalog
    if file.error:
        raise InvalidError(f"a file must be valid to be renamed: {file.error}")
    if (file.name, file.path) == (name, path):
        raise InvalidError(f'it is called "{name}" already')
    catalog.scan()
    others = (other for other in catalog.files if other.path != file.path)
    if any(name in (each.name, each.file_name) for each in others) or (
        path != file.path and os.path.lexists(path)
    ):
        raise ConflictError(f'the DAG "{name}" already exists', "already_exists")
    after = catalog.parse(path, writing.with_name(file.valid()[0].source, name))
    if after.error or after.name != name:
        reason = after.error or "its `name` is not written as a plain value"
        raise InvalidError(f'it would not be valid as "{name}": {reason}')
    for root in renaming.run_roots(installation.config):
        folder = os.path.join(root, file_name(file.name))
        if os.path.isdir(folder) and not all(os.access(each, os.W_OK) for each in (root, folder)):
            raise ConflictError(f"cannot move {folder}, which this user may not write to")
    return after


def _begin(installation: Installation, before: DagFile, after: DagFile) -> None:
    old, new = before.name, after.name
    wanted, by = Rename(old, new, before.path, after.path), actor()
    was, will_be = (
        {rule.key: rule for rule in rules_of(file.dag, installation.config.zone)} for file in (before, after)
    )

    def begin(tx: Tx) -> None:
        _check(tx, wanted)
        if old != new:
            waiting = (slot for slot in schedules.backlog(tx, old) if slot.entry in will_be)
            renames.move(
                tx, wanted, {was[at.entry].run_id(at): will_be[at.entry].run_id(at) for at in waiting}
            )
            if not before.dag.queue:
                renames.move_queue(tx, wanted)
        schedules.update_dag(tx, new, path=after.path)
        if lease.active(tx):  # Jitter is derived from the name, so to a schedule this is an edit.
            schedules.update_dag(tx, new, changed_at=tx.now)
        schedules.wake(tx, new)
        renames.add(tx, wanted)
        what = f"{old} to {new}" if old != new else f"the file of {new}"
        by.did(tx, EventType.DAG_EDITED, f"renamed {what}", new)

    installation.store.write(begin)


def _check(tx: Tx, wanted: Rename) -> None:
    old, new = wanted.old_name, wanted.new_name
    if active := records.active(tx, old):
        state = "waiting for a retry" if active[0].retry_at else active[0].state
        raise ConflictError(
            f"run {active[0].run_id} of {old} is {state}; rename it once its runs have ended, or stop them"
        )
    row = schedules.dag_row(tx, old)
    if row and row.gone_at is None and not _is_same_folder(row.path, wanted.old_path) and lease.active(tx):
        raise ConflictError(f"the scheduler reads {old} from {row.path}, and not from {wanted.old_path}")
    if old != new and records.has_runs(tx, new):
        raise ConflictError(
            f'"{new}" still has runs; `dagu cleanup {new} --retention-days 0` removes them',
            "already_exists",
        )
    if old != new and renames.has_state(tx, new):
        raise ConflictError(f'"{new}" still has state; `dagu state list` shows it', "already_exists")


def _is_same_folder(one: str, other: str) -> bool:
    return os.path.realpath(os.path.dirname(one)) == os.path.realpath(os.path.dirname(other))


def _left_behind(installation: Installation, file: DagFile, new: str) -> Iterator[str]:
    olds = sorted({file.name, file.file_name} - {new})
    word = re.compile(rf"(?<![\w-])({'|'.join(map(re.escape, olds))})(?![\w-])")
    files = (each for each in installation.catalog.files if each.definition and each.name != new)
    mentions = [
        os.path.basename(each.path)
        for each in files
        if olds and each.definition and word.search(each.definition.source)
    ]
    if mentions:
        more = f" and {len(mentions) - _MOST_NAMED:,} more" if len(mentions) > _MOST_NAMED else ""
        yield (
            f"the old name is still in {', '.join(mentions[:_MOST_NAMED])}{more}; "
            "a step that calls it or a trigger that waits for it needs the new one"
        )
    if installation.store.read(lambda tx: webhooks.of_dag(tx, new)):
        yield f"its webhook keeps its token, and its address now ends in /webhooks/{new}"
