"""The catalog arranged for pages: sorted, searchable, and known by the names that URLs use."""

import os
import time
from typing import NamedTuple

from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import dag_list, dags
from dagu_coordinator.service.installation import Installation

_MANY_DAGS = 500
_FAILING_SECONDS = 10.0


class Listed(NamedTuple):
    name: str
    reference: str  # What the API and the pages' own addresses call it.
    file: DagFile
    text: str  # What a search looks through.


class _Index(NamedTuple):
    files: list[DagFile]
    ordered: list[Listed]
    by_reference: dict[str, Listed]
    by_name: dict[str, Listed]


class DagIndex:
    def __init__(self, installation: Installation) -> None:
        self._installation = installation
        self._index = _Index([], [], {}, {})
        self._failing: tuple[float, set[str]] = (0.0, set())

    def all(self) -> list[Listed]:
        return self._current().ordered

    def named(self, name: str) -> Listed | None:
        return self._current().by_name.get(name)

    def find(self, reference: str) -> Listed:
        known = self._current().by_reference.get(reference) or self.named(reference)
        return known or self._listed(dags.find_listed(self._installation, reference))

    def failing(self) -> set[str]:
        """This alone costs more with more DAGs, so a large installation reuses it for a while."""
        good_until, names = self._failing
        if len(self._index.ordered) < _MANY_DAGS or time.monotonic() >= good_until:
            names = dag_list.failing(self._installation)
            self._failing = (time.monotonic() + _FAILING_SECONDS, names)
        return names

    def _current(self) -> _Index:
        """The catalog replaces its list whenever a file changes, so identity says whether to rebuild."""
        files = self._installation.catalog.files or dags.listed(self._installation)
        if (index := self._index).files is not files:
            ordered = sorted(map(self._listed, files), key=lambda each: (each.name.lower(), each.file.path))
            valid_last = sorted(ordered, key=lambda each: not each.file.error)
            index = self._index = _Index(
                files,
                ordered,
                {each.reference: each for each in valid_last},
                {each.name: each for each in valid_last},
            )
        return index

    def _listed(self, file: DagFile) -> Listed:
        words = [file.name, file.file_name]
        if file.documents:
            dag = file.documents[""]
            words += [dag.description, dag.group, *dag.labels]
        # Files in different subfolders may share a stem, but valid ones never share a name.
        nested = os.path.dirname(file.path) != self._installation.config.dags_dir
        reference = file.name if nested and not file.error else file.file_name
        return Listed(file.name, reference, file, "\n".join(words).lower())
