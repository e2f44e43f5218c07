"""One DAG file as it was loaded."""

from dataclasses import dataclass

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
    is_copy: bool = False  # It is refused only because its name is another file's.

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
