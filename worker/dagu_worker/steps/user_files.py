"""The files that a step's `with` names, for reading and for writing."""

import os
import re
import secrets
import shutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import BinaryIO

from dagu_worker.errors import StepError
from dagu_worker.file_access import explained, joined, refuse_special
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.step_thread import StepThread


def absolute(context: StepContext, path: str, key: str) -> str:
    """A path from `with`. Its references are expanded already, and must not be expanded again."""
    if unresolved := re.search(r"\$\{[\w.]+\}", path):
        raise StepError(f"{unresolved[0]} in {key} has no value")
    return joined(context.environment.cwd, path)


class Draft:
    """A file that takes its name only when it is whole, so a failed step leaves the last one alone."""

    def __init__(self, path: str, thread: StepThread) -> None:
        self._path = self._target = path
        self._thread = thread
        self._file: BinaryIO | None = None

    @asynccontextmanager
    async def writing(self) -> AsyncIterator["Draft"]:
        try:
            await self._thread.call(self._open)
            yield self
            await self._thread.call(self._publish)
        finally:
            await self._thread.call(self._discard)

    async def write(self, data: bytes) -> None:
        assert self._file
        with explained(self._path, "write to"):
            await self._thread.call(self._file.write, data)

    async def sync(self) -> None:
        """Call it before the block ends."""
        assert self._file
        with explained(self._path, "write to"):
            await self._thread.call(self._file.flush)
            await self._thread.call(os.fsync, self._file)

    def _open(self) -> None:
        with explained(self._path, "write to"):
            self._target = os.path.realpath(self._path)
            refuse_special(self._target)
            directory = os.path.dirname(self._target)
            os.makedirs(directory, exist_ok=True)
            name = os.path.join(directory, f".dagu-{secrets.token_hex(8)}.part")
            self._file = open(name, "xb")  # noqa: SIM115 - closed by `_discard`
            if os.path.exists(self._target):
                shutil.copymode(self._target, name)

    def _publish(self) -> None:
        assert self._file
        with explained(self._path, "write to"):
            os.replace(self._file.name, self._target)

    def _discard(self) -> None:
        if self._file:
            with suppress(OSError):
                os.unlink(self._file.name)
            with suppress(OSError):
                self._file.close()
