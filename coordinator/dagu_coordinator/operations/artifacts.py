"""Listing, previewing and reading a run's artifacts."""

import codecs
import mimetypes
import os
from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple

from dagu_common.errors import InvalidError, NotFoundError
from dagu_common.files.paths import checked_path, parts_of
from dagu_common.files.trees import DIRECTORY, FILE, shown
from dagu_common.files.unpacking import Unpacking
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten, sniff_encoding
from dagu_coordinator.operations.history import Details
from dagu_coordinator.operations.log_lines import Source
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store.blobs import owners
from dagu_coordinator.store.blobs.stored_tree import StoredTree

Kind = Literal["markdown", "html", "text", "image", "binary"]

MAX_TEXT_BYTES, MAX_IMAGE_BYTES = 2 << 20, 5 << 20  # Of a preview.
IMAGES = {f"image/{kind}" for kind in ("png", "jpeg", "gif", "webp", "avif", "bmp", "svg+xml")}

_SNIFFED_BYTES = 8192
_TYPES = {  # Python's own table, and not the host's, so that every coordinator answers alike.
    **mimetypes.MimeTypes().types_map[True],
    **dict.fromkeys((".md", ".markdown"), "text/markdown"),
    ".webp": "image/webp",
}
_KINDS: dict[str, Kind] = {"text/markdown": "markdown", "text/html": "html"}


class Entry(NamedTuple):
    path: str
    is_directory: bool
    size: int

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def mime_type(self) -> str:
        """By its name. Empty if that says nothing."""
        return _TYPES.get(os.path.splitext(self.path)[1].lower(), "")


class Preview(NamedTuple):
    entry: Entry
    kind: Kind
    mime_type: str
    content: str | None  # Of a text that is not too large.
    truncated: bool = False

    @property
    def too_large(self) -> bool:
        return self.kind != "binary" and self.entry.size > (
            MAX_IMAGE_BYTES if self.kind == "image" else MAX_TEXT_BYTES
        )


def entries(installation: Installation, found: Details) -> list[Entry]:
    """By path, so a folder comes before what it holds."""
    listed = _tree(installation, found).entries.items()
    return [_entry(path, entry) for path, entry in listed if entry.kind in (FILE, DIRECTORY)]


def open_file(installation: Installation, found: Details, path: str) -> tuple[Entry, Source]:
    tree = _tree(installation, found)
    entry = _find(tree, found, path)
    if entry.is_directory:
        raise NotFoundError(f'the artifact "{entry.path}" is a folder, not a file')
    return entry, Source(entry.size, tree.reader(entry.path))


def preview(installation: Installation, found: Details, path: str, beginning: int = 0) -> Preview:
    """With `beginning`, a text of any size gives that many bytes at most."""
    entry, source = open_file(installation, found, path)
    if (mime_type := entry.mime_type) in IMAGES:
        return Preview(entry, "image", mime_type, None)
    head = source.read(0, _SNIFFED_BYTES)
    if mime_type == "application/pdf" or _is_binary(head):
        return Preview(entry, "binary", mime_type or "application/octet-stream", None)
    data = source.read(0, beginning or MAX_TEXT_BYTES) if beginning or entry.size <= MAX_TEXT_BYTES else None
    truncated = data is not None and len(data) < entry.size
    content = None if data is None else _decoded(data, head, is_whole=not truncated)
    return Preview(entry, _KINDS.get(mime_type, "text"), mime_type or "text/plain", content, truncated)


def select(installation: Installation, found: Details, paths: Sequence[str]) -> list[Entry]:
    """These files and what is in these folders, or else everything."""
    tree = _tree(installation, found)
    wanted = tuple(f"{_find(tree, found, path).path}/" for path in paths) or ""
    return [each for each in entries(installation, found) if f"{each.path}/".startswith(wanted)]


def download(installation: Installation, found: Details, chosen: Sequence[Entry], directory: str) -> None:
    """Write them below a folder, each under its path. It raises OSError for a fault there."""
    stored, part = _tree(installation, found), pb.Tree()
    leading = {each.path[:at] for each in chosen for at, mark in enumerate(f"{each.path}/") if mark == "/"}
    part.entries.extend(entry for path, entry in stored.entries.items() if path in leading)
    os.makedirs(directory, exist_ok=True)
    (unpacking := Unpacking(directory, part)).write()
    for block in stored.contents(shown(entry.path) for entry in part.entries):
        unpacking.write(block)


def _tree(installation: Installation, found: Details) -> StoredTree:
    """A status is a worker's word, so the run must also own what it names."""
    digest = found.status.artifacts
    if digest and installation.store.read(
        partial(owners.has_tree, run=found.attempt.run, digest=shorten(digest, 64))
    ):
        return installation.blobs.tree(digest)
    return StoredTree(pb.Tree(), installation.blobs.get)


def _find(tree: StoredTree, found: Details, path: str) -> Entry:
    if path not in tree.entries:
        try:
            path = "/".join(parts_of(checked_path(path)))
        except ValueError as error:
            raise InvalidError(str(error)) from None
    if (entry := tree.entries.get(path)) is None or entry.kind not in (FILE, DIRECTORY):
        run = found.attempt
        raise NotFoundError(f'run {run.run_id} of {run.dag} has no artifact "{shorten(path, 200)}"')
    return _entry(path, entry)


def _entry(path: str, entry: pb.TreeEntry) -> Entry:
    return Entry(path, entry.kind == DIRECTORY, entry.size)


def _is_binary(head: bytes) -> bool:
    """Text in a legacy code page has some bytes that are not UTF-8, and other data has many."""
    text = _decoded(head, head, is_whole=False)
    is_guessed = sniff_encoding(head).endswith(("-le", "-be"))  # From a NUL, with no mark to say so.
    return is_guessed or "\0" in text or text.count("\ufffd") > len(text) // 4


def _decoded(data: bytes, head: bytes, *, is_whole: bool) -> str:
    return codecs.getincrementaldecoder(sniff_encoding(head))(errors="replace").decode(data, is_whole)
