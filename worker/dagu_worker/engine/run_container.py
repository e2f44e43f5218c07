"""The container that a run's steps share."""

import asyncio
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from dagu_worker.steps.action import RunContext
from dagu_worker.values.run_environment import RunEnvironment

if TYPE_CHECKING:
    from dagu_worker.steps.elsewhere.in_container import Inside


class RunContainer:
    """It starts when it is first asked for.

    After a failure the next to ask, such as a handler, tries again.
    """

    def __init__(self, run: RunContext, environment: RunEnvironment) -> None:
        self._run, self._environment = run, environment
        self._inside: Inside | None = None
        self._turn, self._stack = asyncio.Lock(), AsyncExitStack()

    async def open(self) -> "Inside":
        from dagu_worker.steps.elsewhere.in_container import opened

        assert self._run.dag.container
        async with self._turn:
            self._inside = self._inside or await self._stack.enter_async_context(
                opened(self._run, self._run.dag.container, self._environment.current)
            )
        return self._inside

    async def close(self) -> None:
        await self._stack.aclose()
