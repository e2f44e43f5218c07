"""A tree: the list of a folder's entries, and of the blobs that hold their bytes."""

import hashlib
from typing import NamedTuple

from google.protobuf.message import DecodeError

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import format_size, shorten

BLOB_BYTES = 832 << 10  # The most in one blob of a file, so that it crosses in one message.
FILE, DIRECTORY, LINK = pb.TreeEntry.FILE, pb.TreeEntry.DIRECTORY, pb.TreeEntry.LINK


class Extent(NamedTuple):
    size: int = 0
    entries: int = 0

    @staticmethod
    def of(tree: pb.Tree) -> "Extent":
        return Extent(sum(blob.size for blob in tree.blobs), len(tree.entries))


class Limits(NamedTuple):
    most: Extent
    settings: str  # What the two settings' keys begin with.
    used: Extent = Extent()  # By other trees that share them.

    def check(self, size: int, entries: int) -> None:
        if self.used.size + size > self.most.size:
            limit = format_size(self.most.size)
            raise InvalidError(f"their size exceeds the limit of {limit} ({self.settings}_size)")
        if self.used.entries + entries > self.most.entries:
            limit = f"{self.most.entries:,} entries"
            raise InvalidError(f"their number exceeds the limit of {limit} ({self.settings}_entries)")


def limits_of_results(policy: pb.FilePolicy) -> Limits:
    """For the artifacts and checkpoints of a run."""
    return Limits(Extent(policy.max_bytes, policy.max_entries), "blobs.max_artifacts")


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def shown(path: bytes) -> str:
    """A name need not be UTF-8."""
    return path.decode(errors="backslashreplace")


def parse(data: bytes) -> pb.Tree:
    """Nothing in the result can lead out of the folder that it is laid out in."""
    try:
        tree = pb.Tree.FromString(data)
    except DecodeError:
        raise InvalidError("the list of files cannot be read") from None
    kinds = {b"": DIRECTORY}
    for entry in tree.entries:
        path, kind = entry.path, entry.kind
        parent, slash, name = path.rpartition(b"/")
        is_named = _is_name(name) and bool(parent) == bool(slash)
        is_formed = kind == FILE or (
            kind in (DIRECTORY, LINK) and not entry.size and b"\0" not in entry.target
        )
        if not is_named or not is_formed or path in kinds or kinds.get(parent) != DIRECTORY:
            raise _bad_entry(path)
        kinds[path] = kind
    for path in tree.deleted:
        if not all(map(_is_name, path.split(b"/"))):
            raise _bad_entry(path)
    is_cut_right = all(0 < blob.size <= BLOB_BYTES for blob in tree.blobs)
    if not is_cut_right or sum(entry.size for entry in tree.entries) != Extent.of(tree).size:
        raise InvalidError("the list of files does not agree with its blobs")
    return tree


def _is_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"\0" not in name


def _bad_entry(path: bytes) -> InvalidError:
    return InvalidError(f'the list of files has a bad entry, "{shorten(shown(path), 200)}"')
