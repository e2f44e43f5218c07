"""Cutting files into blobs.

A large file has blobs of its own, and small ones share. Where a shared blob ends depends on the files'
names, so a change to one file leaves most blobs as they were.
"""

import os
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from dagu_common.files.scanning import Found
from dagu_common.files.trees import BLOB_BYTES, FILE, digest_of
from dagu_common.proto import worker_pb2 as pb

_SMALL_BYTES = 128 << 10
_USUAL_GROUP = 256  # Files.
_FINE_TICK, _COARSE_TICK = 0.015, 2.0  # Seconds, of a file system's clock.

Read = Callable[[Found], Iterable[bytes]]  # In blocks of BLOB_BYTES. It raises FileNotFoundError first.


class Packed(NamedTuple):
    digest: str
    data: bytes


class Packing:
    """One folder at one moment. Files that are as they were `before` are not read, and give no blobs."""

    def __init__(self, found: Sequence[Found], read: Read, before: "Packing | None" = None) -> None:
        self.found, self.tree = found, pb.Tree()
        self._read, self._earlier = read, before._parts if before else {}
        self._parts: dict[tuple[Found, ...], pb.Tree] = {}

    def blobs(self) -> Iterator[Packed]:
        """`tree` is whole once this has ended."""
        _let_the_clock_move(self.found)
        for group in _groups(self.found):
            if (part := self._earlier.get(group)) is None:
                part = pb.Tree()
                for data in self._contents(group, part):
                    yield Packed(part.blobs.add(digest=digest_of(data), size=len(data)).digest, data)
            self._parts[group] = part
            self.tree.MergeFrom(part)
        self._earlier = {}

    def manifest(self) -> Packed:
        data = self.tree.SerializeToString(deterministic=True)
        return Packed(digest_of(data), data)

    def _contents(self, group: Sequence[Found], part: pb.Tree) -> Iterator[bytes]:
        shared = []
        for found in group:
            size = 0
            try:
                for block in self._read(found) if found.kind == FILE else ():
                    size += len(block)
                    if found.size > _SMALL_BYTES:
                        yield block
                    else:
                        shared.append(block)
            except FileNotFoundError:
                continue
            path, target = os.fsencode(found.path), os.fsencode(found.target)
            part.entries.add(path=path, kind=found.kind, mode=found.mode, size=size, target=target)
        if shared:
            yield b"".join(shared)


def files_in(root: str) -> Read:
    def read(found: Found) -> Iterator[bytes]:
        """No more than there was when it was found, since that was held against the limits."""
        with open(f"{root}/{found.path}", "rb", opener=_without_waiting) as file:
            left = found.size
            while left and (block := file.read(min(left, BLOB_BYTES))):
                left -= len(block)
                yield block

    return read


def _without_waiting(path: str, flags: int) -> int:
    """It may have become a pipe."""
    return os.open(path, flags | os.O_NONBLOCK)


def _groups(found: Sequence[Found]) -> Iterator[tuple[Found, ...]]:
    group: list[Found] = []
    size = 0
    for each in found:
        starts_one = each.size > _SMALL_BYTES or not zlib.crc32(os.fsencode(each.path)) % _USUAL_GROUP
        if group and (starts_one or group[0].size > _SMALL_BYTES or size + each.size > BLOB_BYTES):
            yield tuple(group)
            group, size = [], 0
        group.append(each)
        size += each.size
    if group:
        yield tuple(group)


def _let_the_clock_move(found: Sequence[Found]) -> None:
    """A write in the same tick as the last one leaves a file's ctime as it was, and would go unseen."""
    newest = max((each.changed_at for each in found), default=0)
    tick = _FINE_TICK if newest % 10**9 else _COARSE_TICK
    time.sleep(max(0.0, tick - abs(time.time() - newest / 1e9)))
