"""What a check is given, and what it gives."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dagu_common.config import Config
from dagu_common.workflow.dag import Dag
from dagu_coordinator.catalog import troubles
from dagu_coordinator.catalog.catalog import Catalog
from dagu_coordinator.store import lease
from dagu_coordinator.store.catalog_state import Kind
from dagu_coordinator.store.store import Store


class Problem(NamedTuple):
    message: str
    remedy: str


# A check yields its problems, and returns what it looked at.
Findings = Generator[Problem, None, str]


class UncheckedError(Exception):
    """A check cannot be made, because of what another has reported."""


@dataclass(frozen=True)
class Subject:
    config: Config
    catalog: Catalog
    store: Store | None  # None if there is none yet, or it cannot be used.
    store_problem: Problem | None

    @cached_property
    def scheduler(self) -> lease.Scheduler | None:
        """While one is active, its settings count and not ours."""
        return self.store.read(lease.active) if self.store else None

    @cached_property
    def dags(self) -> list[Dag]:
        """With the further DAGs inside each file."""
        self.catalog.scan()
        return [
            dag for file in self.catalog.files if not file.error for dag in (file.documents or {}).values()
        ]

    def need_store(self) -> None:
        if self.store_problem:
            raise UncheckedError

    def troubles(self, remedies: dict[Kind, str]) -> Iterator[Problem]:
        """Those of these kinds that the scheduler has recorded."""
        found = self.store.read(troubles.gather) if self.store else []
        return (Problem(each.message, remedies[each.kind]) for each in found if each.kind in remedies)
