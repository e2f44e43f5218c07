"""The files that a step's `with` names, for reading and for writing."""

import asyncio
import errno
import os
import re
import secrets
import shutil
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import BinaryIO

from dagu_common.text import to_bytes
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained, joined, refuse_special
from dagu_worker.removal import remove_tree
from dagu_worker.steps.action import StepContext
from dagu_worker.steps.step_thread import Check, StepThread

BLOCK_BYTES = 1 << 20


def absolute(context: StepContext, path: str, key: str) -> str:
    """A path from `with`. Its references are expanded already, and must not be expanded again."""
    if unresolved := re.search(r"\$\{[\w.]+\}", path):
        raise StepError(f"{unresolved[0]} in {key} has no value")
    return joined(context.environment.cwd, path)


async def print_long(context: StepContext, text: str) -> None:
    """Print a line or more in pieces, since masking megabytes at once would hold up the event loop."""
    text += "\n" if text and not text.endswith("\n") else ""
    for start in range(0, len(text), BLOCK_BYTES):
        context.stdout.write(to_bytes(text[start : start + BLOCK_BYTES]))
        await asyncio.sleep(0)


def blocks_of(file: BinaryIO, check: Check, size: int = BLOCK_BYTES) -> Iterator[bytes]:
    while block := file.read(size):
        check()
        yield block


def already_exists(path: str) -> StepError:
    return StepError(f'{path} already exists; set "overwrite" to replace it')


def draft_name(directory: str) -> str:
    return os.path.join(directory, f".dagu-{secrets.token_hex(8)}.part")


@contextmanager
def drafted(path: str, *, overwrite: bool) -> Iterator[str]:
    """As `Draft`, within a thread: a name at which to make the file, link or folder that becomes `path`."""
    draft = draft_name(os.path.dirname(path))
    try:
        yield draft
        rename(draft, path, overwrite=overwrite)
    finally:
        with suppress(OSError):
            os.unlink(draft)
        if os.path.lexists(draft):
            remove_tree(draft)


@contextmanager
def new_file(path: str, mode: int) -> Iterator[BinaryIO]:
    """A file that is never more open than `mode`, and is on the disk when the block ends."""
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        yield file
        file.flush()
        os.fsync(file)


def rename(source: str, destination: str, *, overwrite: bool) -> None:
    """Without `overwrite`, a hard link lets only one of two steps have the name."""
    if not overwrite:
        try:
            os.link(source, destination, follow_symlinks=False)
        except OSError as error:  # Folders, and some file systems, have no hard links.
            if error.errno == errno.EEXIST or os.path.lexists(destination):
                raise already_exists(destination) from None
        else:
            try:
                os.unlink(source)
            except OSError:
                os.unlink(destination)
                raise
            return
    os.replace(source, destination)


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
            name = draft_name(directory)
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
