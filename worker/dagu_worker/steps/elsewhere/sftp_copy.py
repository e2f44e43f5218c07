"""Copying a file or a tree over SFTP. Each file takes its name only when it is whole."""

import asyncio
import os
import posixpath
import stat
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import asyncssh

from dagu_common.text import from_bytes, shorten, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.runtimes.ssh import Connection
from dagu_worker.steps.step_thread import StepThread

_PIECE_BYTES = 4 << 20  # The library splits it into requests that travel together.
_MAX_DEPTH = 100
_TIDY_SECONDS = 3


class _File(Protocol):
    async def read(self, size: int, /) -> Any: ...
    async def write(self, data: bytes, /) -> object: ...
    async def close(self) -> None: ...


class _Here:
    """The worker's disk, with the calls of `_There`."""

    def __init__(self, thread: StepThread) -> None:
        self._call: Callable[..., Any] = thread.call

    async def mode(self, path: bytes, *, follow: bool) -> int:
        try:
            return int((await self._call(os.stat if follow else os.lstat, path)).st_mode)
        except FileNotFoundError:
            return 0

    async def open(self, path: bytes, mode: str) -> _File:
        return _FileHere(await self._call(open, path, mode), self._call)

    async def do(self, verb: str, *arguments: Any) -> Any:
        if verb == "makedirs":
            return await self._call(os.makedirs, *arguments, 0o777, True)
        return await self._call(getattr(os, verb), *arguments)


class _FileHere:
    def __init__(self, file: Any, call: Callable[..., Any]) -> None:
        self._file, self._call = file, call

    async def read(self, size: int) -> Any:
        return await self._call(self._file.read, size)

    async def write(self, data: bytes) -> None:
        await self._call(self._file.write, data)

    async def close(self) -> None:
        await self._call(self._file.close)


class _There:
    def __init__(self, client: asyncssh.SFTPClient) -> None:
        self._client = client

    async def mode(self, path: bytes, *, follow: bool) -> int:
        try:
            return (await self._client.stat(path, follow_symlinks=follow)).permissions or stat.S_IFREG | 0o644
        except (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath):
            return 0

    async def open(self, path: bytes, mode: str) -> _File:
        return await self._client.open(path, mode)

    async def do(self, verb: str, *arguments: Any) -> Any:
        """`verb` is a function of `os`."""
        if verb == "makedirs":
            return await self._client.makedirs(arguments[0], exist_ok=True)
        if verb != "replace":
            return await getattr(self._client, verb)(*arguments)
        try:
            return await self._client.posix_rename(*arguments)
        except asyncssh.SFTPOpUnsupported:  # The plain one does not replace.
            with suppress(asyncssh.SFTPNoSuchFile):
                await self._client.remove(arguments[1])
            return await self._client.rename(*arguments)


async def copy(connection: Connection, source: str, destination: str, *, is_upload: bool) -> tuple[int, int]:
    """How many files and bytes were copied."""
    try:
        with StepThread() as thread:
            here, there = _Here(thread), _There(await connection.start_sftp_client())
            job = _Copy(here, there) if is_upload else _Copy(there, here)
            await job.run(*map(_from_home, (source, destination)))
    except (asyncssh.Error, OSError) as error:
        raise StepError(f"cannot copy {source} to {destination}: {_reason(error)}") from None
    return job.files, job.size


def _from_home(path: str) -> bytes:
    """SFTP knows no `~`, and starts in that folder. A local path is absolute by now."""
    return to_bytes((path[2:].lstrip("/") or ".") if path == "~" or path.startswith("~/") else path)


class _Copy:
    def __init__(self, source: _Here | _There, target: _Here | _There) -> None:
        self._from, self._to = source, target
        self.files = self.size = 0

    async def run(self, source: bytes, destination: bytes) -> None:
        if not (mode := await self._from.mode(source, follow=True)):
            raise StepError(f"there is no {from_bytes(source)} to copy")
        is_folder = destination.endswith(b"/") or stat.S_ISDIR(await self._to.mode(destination, follow=True))
        if is_folder and not stat.S_ISDIR(mode):
            destination = posixpath.join(destination, posixpath.basename(source))
        if parent := posixpath.dirname(destination.rstrip(b"/")):
            await self._to.do("makedirs", parent)
        await self._entry(source, destination, mode, 0)

    async def _entry(self, source: bytes, destination: bytes, mode: int, depth: int) -> None:
        try:
            if stat.S_ISDIR(mode):
                await self._folder(source, destination, mode, depth)
            elif stat.S_ISREG(mode) or stat.S_ISLNK(mode):
                await self._leaf(source, destination, mode)
            else:
                raise OSError("it is neither a file nor a folder")
        except (asyncssh.Error, OSError) as error:
            paths = f"{from_bytes(source)} to {from_bytes(destination)}"
            raise StepError(f"cannot copy {paths}: {_reason(error)}") from None

    async def _folder(self, source: bytes, destination: bytes, mode: int, depth: int) -> None:
        """The other side chooses the names, so none of them may lead out of the destination."""
        if depth > _MAX_DEPTH:
            raise OSError(f"it is nested deeper than the limit of {_MAX_DEPTH}")
        if stat.S_ISLNK(found := await self._to.mode(destination, follow=not depth)):
            raise OSError("a link is in the folder's place")
        await self._to.do("makedirs", destination)
        if not found:  # Its owner must be able to fill it, now and in the next copy.
            await self._permit(destination, mode | stat.S_IRWXU)
        for name in sorted(set(await self._from.do("listdir", source)) - {b".", b"..", b""}):
            if b"/" in name:
                raise OSError(f'it lists the name "{shorten(from_bytes(name), 100)}"')
            path = posixpath.join(source, name)
            if inner := await self._from.mode(path, follow=False):
                await self._entry(path, posixpath.join(destination, name), inner, depth + 1)

    async def _permit(self, path: bytes, mode: int) -> None:
        with suppress(asyncssh.SFTPOpUnsupported, asyncssh.SFTPPermissionDenied):
            await self._to.do("chmod", path, mode & 0o777)

    async def _leaf(self, source: bytes, destination: bytes, mode: int) -> None:
        draft = posixpath.join(posixpath.dirname(destination), f".dagu-tmp-{os.urandom(8).hex()}".encode())
        try:
            if stat.S_ISLNK(mode):
                await self._to.do("symlink", await self._from.do("readlink", source), draft)
            else:
                await self._bytes(source, draft, mode)
            await self._to.do("replace", draft, destination)
        except BaseException:
            with suppress(asyncssh.Error, OSError):
                await asyncio.wait_for(self._to.do("remove", draft), _TIDY_SECONDS)
            raise
        self.files += 1

    async def _bytes(self, source: bytes, draft: bytes, mode: int) -> None:
        """After a failure the files are left to close with the connection, which may no longer answer."""
        reading, writing = await self._from.open(source, "rb"), await self._to.open(draft, "xb")
        await self._permit(draft, mode)
        while data := await reading.read(_PIECE_BYTES):
            await writing.write(data)
            self.size += len(data)
        await writing.close()
        await reading.close()


def _reason(error: asyncssh.Error | OSError) -> str:
    if isinstance(error, asyncssh.SFTPConnectionLost | asyncssh.SFTPNoConnection | asyncssh.DisconnectError):
        return "the connection broke"
    return error.reason if isinstance(error, asyncssh.Error) else error.strerror or str(error)
