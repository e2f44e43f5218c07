"""Which of several files gets a name that they share.

A name belongs to the file that is called by it at the top of the folder, or else to the one that has it
already, or else to the one that is least deep. A file keeps its name while it is broken, and while it is
missing for as long as the store remembers it, so that no copy runs in its place.
"""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from dagu_common.clock import SECOND
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.store import catalog_state, schedules
from dagu_coordinator.store.schedules import DagRow
from dagu_coordinator.store.transaction import Tx


class History(NamedTuple):
    rows: Sequence[DagRow] = ()
    copies: Collection[str] = ()  # The paths that have been refused for their names.


def is_contested(files: list[DagFile]) -> bool:
    """Whether it matters which file had which name so far."""
    return any(file.error for file in files) or len({file.name for file in files}) < len(files)


def read_history(tx: Tx, files: list[DagFile], copies: set[str]) -> History:
    """`copies` are those that this process has seen. Most folders have none, and need no history."""
    copies = copies | catalog_state.copies(tx)
    return History(schedules.all_dags(tx), copies) if copies or is_contested(files) else History()


def without_duplicates(files: list[DagFile], folder: str, history: History) -> list[DagFile]:
    held = {row.path: row.name for row in sorted(history.rows, key=lambda row: row.gone_at or 2**62)}
    present = {file.path for file in files}
    missing = {row.name: row for row in history.rows if row.path not in present}

    def name_of(file: DagFile) -> str:
        return held.get(file.path, file.name) if file.error else file.name

    def is_obvious(file: DagFile) -> bool:
        is_at_top = name_of(file) == file.file_name and os.path.dirname(file.path) == folder
        return is_at_top and (file.path in held or not file.error)

    def rank(file: DagFile) -> tuple[bool, bool, int, bool, bool]:
        holds, is_called_so = held.get(file.path) == name_of(file), name_of(file) == file.file_name
        return not is_obvious(file), not holds, file.path.count("/"), bool(file.error), not is_called_so

    owners: dict[str, DagFile] = {}
    for file in sorted(files, key=rank):
        owners.setdefault(name_of(file), file)

    def rival_of(file: DagFile) -> str:
        if owners[file.name] is not file:
            return owners[file.name].path
        row = missing.get(file.name)
        if row and file.path in history.copies and not is_obvious(file) and not _is_newer(file, row):
            return f"{row.path}, which is missing; touch this file to let it take over"
        return ""

    def checked(file: DagFile) -> DagFile:
        if file.error or not (rival := rival_of(file)):
            return file
        error = f'{file.path}:1:1: the name "{file.name}" is already used by {rival}'
        return replace(file, error=error, is_copy=True)

    return [checked(file) for file in files]


def _is_newer(file: DagFile, missing: DagRow) -> bool:
    with suppress(OSError):
        return missing.gone_at is not None and os.path.getmtime(file.path) * SECOND > missing.gone_at
    return False
