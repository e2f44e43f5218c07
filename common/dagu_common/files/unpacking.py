"""Laying a tree out in a folder, one blob at a time."""

import os
import stat
from collections.abc import Callable
from typing import TypeVar

from dagu_common.files.trees import DIRECTORY, FILE
from dagu_common.proto import worker_pb2 as pb

T = TypeVar("T")


class Unpacking:
    """It replaces a file or a link that is in the way, and never writes through one."""

    def __init__(self, root: str, tree: pb.Tree) -> None:
        self._root, self._entries = os.fsencode(root), iter(tree.entries)
        self._entry, self._written = next(self._entries, None), 0

    def write(self, blob: bytes = b"") -> None:
        """Give it each blob in turn, or nothing once if the tree has none. It raises OSError."""
        data = memoryview(blob)
        while (entry := self._entry) is not None and (data or not entry.size):
            path = self._root + b"/" + entry.path
            if entry.kind == FILE:
                left = entry.size - self._written
                self._add(path, entry.mode, data[:left])
                if len(data) < left:
                    self._written += len(data)
                    return
                data = data[left:]
            elif entry.kind == DIRECTORY:
                _make_directory(path)
            else:
                _replacing(path, lambda path: os.symlink(entry.target, path))
            self._entry, self._written = next(self._entries, None), 0

    def _add(self, path: bytes, mode: int, data: memoryview) -> None:
        if self._written:
            fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW)
        else:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            fd = _replacing(path, lambda path: os.open(path, flags, mode & 0o777 | 0o600))
        try:
            while data:
                data = data[os.write(fd, data) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, path) from None
        finally:
            os.close(fd)


def _make_directory(path: bytes) -> None:
    try:
        os.mkdir(path)
    except FileExistsError:
        if not stat.S_ISDIR(os.lstat(path).st_mode):
            _replacing(path, os.mkdir)


def _replacing(path: bytes, create: Callable[[bytes], T]) -> T:
    try:
        return create(path)
    except FileExistsError:
        os.unlink(path)
        return create(path)
