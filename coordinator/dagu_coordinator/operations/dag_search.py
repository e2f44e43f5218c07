"""Finding a text in DAG files. It is no pattern, so a search costs one pass over them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import dag_list
from dagu_coordinator.service.installation import Installation

_LONGEST_LINE = 1000


class Match(NamedTuple):
    number: int
    line: str


def files_with(installation: Installation, text: str, labels: Iterable[str] = ()) -> Iterator[DagFile]:
    """By path. A broken file counts too."""
    files, wanted = dag_list.matching(installation, "", labels, active=False), text.lower()
    return (file for file in files if file.definition and wanted in file.definition.source.lower())


def matches(file: DagFile, text: str, after: int = 0) -> Iterator[Match]:
    lines, wanted = file.definition.source.split("\n") if file.definition else [], text.lower()
    for number, line in enumerate(lines[after:], after + 1):
        if wanted in line.lower():
            yield Match(number, line[:_LONGEST_LINE])
