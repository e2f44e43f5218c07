"""Carrying deletions from one attempt to the next, so that a file which a step removed does not come back."""

import os
import stat
from collections.abc import Iterable, Sequence
from contextlib import suppress

from dagu_common.files.paths import parts_of, path_matches
from dagu_common.files.scanning import Found
from dagu_common.files.trees import DIRECTORY
from dagu_common.proto import worker_pb2 as pb
from dagu_worker.removal import remove_tree


def find(
    root: str, earlier: Iterable[pb.Tree], found: Iterable[Found], patterns: Sequence[str], below: str
) -> list[bytes]:
    """What the patterns select of the earlier trees, and is gone or has stopped being a folder."""
    start = "".join(f"{part}/" for part in parts_of(below))
    known = {(os.fsdecode(entry.path), entry.kind == DIRECTORY) for tree in earlier for entry in tree.entries}
    missing = known - {(each.path, each.kind == DIRECTORY) for each in found}
    gone = {
        path
        for path, was_directory in missing
        if path.startswith(start)
        and _is_gone(f"{root}/{path}", was_directory)
        and any(_selects(pattern, path.removeprefix(start)) for pattern in patterns)
    }
    return sorted(os.fsencode(path) for path in gone if os.path.dirname(path) not in gone)


def repeat(root: str, paths: Iterable[bytes]) -> None:
    """It never removes through a link."""
    root = os.path.realpath(root)
    for path in (f"{root}/{os.fsdecode(each)}" for each in paths):
        if os.path.realpath(parent := os.path.dirname(path)) != parent:
            continue
        with suppress(FileNotFoundError, NotADirectoryError):
            (remove_tree if stat.S_ISDIR(os.lstat(path).st_mode) else os.unlink)(path)


def _is_gone(path: str, was_directory: bool) -> bool:
    try:
        return not stat.S_ISDIR(os.lstat(path).st_mode) and was_directory
    except (FileNotFoundError, NotADirectoryError):
        return True


def _selects(pattern: str, path: str) -> bool:
    names = parts_of(path)
    return any(
        names[:count] == parts_of(pattern) or path_matches("/".join(names[:count]), pattern)
        for count in range(len(names) + 1)
    )
