"""One DAG file as it was loaded, and which of several files gets a name that they share."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.definition import stem
from dagu_common.workflow.loader import Documents


@dataclass(frozen=True)
class DagFile:
    path: str
    definition: pb.Definition | None = None
    documents: Documents | None = None
    error: str = ""

    @property
    def file_name(self) -> str:
        return stem(self.path)

    @property
    def name(self) -> str:
        return self.documents[""].name if self.documents else self.file_name

    @property
    def dag(self) -> Dag:
        """Like `valid`, this raises the file's error if it has one."""
        _, dag = self.valid()
        return dag

    def valid(self) -> tuple[pb.Definition, Dag]:
        if self.error or self.definition is None or self.documents is None:
            raise InvalidError(self.error)
        return self.definition, self.documents[""]


def is_contested(files: list[DagFile]) -> bool:
    """Whether it matters which file had which name so far."""
    return any(file.error for file in files) or len({file.name for file in files}) < len(files)


def without_duplicates(files: list[DagFile], folder: str, held: Mapping[str, str]) -> list[DagFile]:
    """`held` is the name that each path has had. A broken file keeps its own, so no copy runs in its place.

    A name belongs to the file that is called by it at the top of the folder, or else to the one that has
    it already, or else to the one that is least deep.
    """

    def name_of(file: DagFile) -> str:
        return held.get(file.path, file.name) if file.error else file.name

    def rank(file: DagFile) -> tuple[bool, bool, int, bool, bool]:
        holds, is_called_so = held.get(file.path) == name_of(file), name_of(file) == file.file_name
        is_obvious = is_called_so and os.path.dirname(file.path) == folder and (holds or not file.error)
        return not is_obvious, not holds, file.path.count("/"), bool(file.error), not is_called_so

    owners: dict[str, DagFile] = {}
    for file in sorted(files, key=rank):
        owners.setdefault(name_of(file), file)

    def checked(file: DagFile) -> DagFile:
        if file.error or owners[file.name] is file:
            return file
        owner = owners[file.name].path
        return replace(file, error=f'{file.path}:1:1: the name "{file.name}" is already used by {owner}')

    return [checked(file) for file in files]
