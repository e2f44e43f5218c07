"""The files that a step's `with` names, for reading and for writing."""

import os
import re
import secrets
import shutil
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from io import BufferedReader
from typing import BinaryIO

from dagu_worker.engine.context import StepContext
from dagu_worker.engine.failure import StepError
from dagu_worker.engine.lane import Lane
from dagu_worker.engine.place import joined


def absolute(context: StepContext, path: str, key: str) -> str:
    """A path from `with`. Its references are expanded already, and must not be expanded again."""
    if unresolved := re.search(r"\$\{[\w.]+\}", path):
        raise StepError(f"{unresolved[0]} in {key} has no value")
    return joined(context.place.cwd, path)


def open_regular(path: str, verb: str) -> BufferedReader:
    with explained(path, verb):
        _refuse_special(path)
        return open(path, "rb")


@contextmanager
def explained(path: str, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StepError(f"cannot {verb} {path}: {error.strerror or error}") from None


def _refuse_special(path: str) -> None:
    """A pipe could block beyond any stop, and a device must not be replaced."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError("it is not a regular file")


class Draft:
    """A file that takes its name only when it is whole, so a failed step leaves the last one alone."""

    def __init__(self, path: str, lane: Lane) -> None:
        self._path = self._target = path
        self._lane = lane
        self._file: BinaryIO | None = None

    @asynccontextmanager
    async def writing(self) -> AsyncIterator["Draft"]:
        try:
            await self._lane.call(self._open)
            yield self
            await self._lane.call(self._publish)
        finally:
            await self._lane.call(self._discard)

    async def write(self, data: bytes) -> None:
        assert self._file
        with explained(self._path, "write to"):
            await self._lane.call(self._file.write, data)

    async def sync(self) -> None:
        """Call it before the block ends."""
        assert self._file
        with explained(self._path, "write to"):
            await self._lane.call(self._file.flush)
            await self._lane.call(os.fsync, self._file)

    def _open(self) -> None:
        with explained(self._path, "write to"):
            self._target = os.path.realpath(self._path)
            _refuse_special(self._target)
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
