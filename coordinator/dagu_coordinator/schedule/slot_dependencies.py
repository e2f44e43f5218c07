"""Freezing dependencies for slots. It happens between ticks and beside them, so it delays no other DAG."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from dagu_common import logfmt
from dagu_common.errors import DaguError, UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.dag import Dag
from dagu_coordinator.runs.dependencies import Dependencies
from dagu_coordinator.schedule.tick import Frozen
from dagu_coordinator.store import schedules
from dagu_coordinator.store.store import Store

_PATIENCE_SECONDS = 45  # Less than the planner's grace, so that the slot records this cause and no other.
_FRESH_SECONDS = 20


class SlotDependencies:
    def __init__(self, dependencies: Dependencies, store: Store) -> None:
        self._dependencies, self._store = dependencies, store
        self._under_way: dict[str, asyncio.Task[None]] = {}
        self._done: dict[str, tuple[float, Frozen]] = {}

    def ready(self) -> dict[str, Frozen]:
        """By the DAG's name."""
        oldest = time.monotonic() - _FRESH_SECONDS
        self._done = {name: done for name, done in self._done.items() if done[0] > oldest}
        return {name: frozen for name, (_, frozen) in self._done.items()}

    def use_up(self, names: Iterable[str]) -> None:
        for name in names:
            self._done.pop(name, None)

    def start(self, name: str, definition: pb.Definition, dag: Dag) -> None:
        if name not in self._under_way:
            self._under_way[name] = asyncio.create_task(self._freeze(name, definition, dag))

    async def _freeze(self, name: str, definition: pb.Definition, dag: Dag) -> None:
        tree = fault = ""
        try:
            tree = await self._dependencies.freeze_patiently(definition, dag, _PATIENCE_SECONDS)
        except DaguError as error:
            fault = str(error)
        except Exception as error:  # noqa: BLE001 - the slot must still get its answer
            logfmt.bug("Dependencies could not be frozen", dag=name)
            fault = f"internal error: {type(error).__name__}"
        self._done[name] = time.monotonic(), Frozen(definition.hash, tree, fault)
        del self._under_way[name]
        with suppress(UnavailableError):  # The tick has set a later time as well.
            await self._store.submit(partial(schedules.wake, name=name))
