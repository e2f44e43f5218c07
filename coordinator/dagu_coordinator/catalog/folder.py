"""Finding the DAG files in a folder, and what in it is passed over."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from dagu_common.errors import explain
from dagu_common.text import sniff_encoding
from dagu_common.workflow.definition import SUFFIXES

Signature = tuple[int, int, int, int] | None  # None is a file that is not there.

_LOOKED_AT = 200  # Entries of a subfolder that is passed over. It may be a whole source tree.
_HEAD_BYTES = 64 << 10


class Listing(NamedTuple):
    paths: list[str]
    passed_over: list[str]  # Subfolders that were not searched.
    unreadable: dict[str, str]  # Subfolders, each with the reason.


def list_folder(directory: str, recursive: bool) -> Listing:
    """Hidden entries are left out: editors and Kubernetes keep their working copies there."""
    listing = Listing([], [], {})

    def search(folder: str) -> None:
        for entry in _entries(folder):
            if entry.name.endswith(SUFFIXES) and _is_file(entry):
                listing.paths.append(entry.path)
            elif recursive and entry.is_dir(follow_symlinks=False):
                try:
                    search(entry.path)
                except FileNotFoundError:
                    continue
                except OSError as error:
                    if entry.name != "lost+found":
                        listing.unreadable[entry.path] = explain(error)
            elif os.path.isdir(entry.path):
                listing.passed_over.append(entry.path)

    search(directory)
    listing.paths.sort()
    return listing


def a_dag_in(folder: str) -> str | None:
    """Some file below the folder that looks like a DAG."""
    for entry in islice(_walk(folder), _LOOKED_AT):
        if entry.name.endswith(SUFFIXES) and os.path.isfile(entry.path):
            with suppress(OSError), open(entry.path, "rb") as file:
                head = file.read(_HEAD_BYTES)
                if re.search(r'(?m)^\W{0,8}steps"?:', head.decode(sniff_encoding(head), "replace")):
                    return entry.path
    return None


def file_named(names: Collection[str], folder: str) -> str | None:
    """Some file below the folder that has one of these names."""
    return next((entry.path for entry in islice(_walk(folder), _LOOKED_AT) if entry.name in names), None)


def signature_of(path: str) -> Signature:
    try:
        stat = os.stat(path)
    except (OSError, ValueError):
        return None
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _entries(folder: str) -> Iterator[os.DirEntry[str]]:
    with os.scandir(folder) as entries:
        yield from (entry for entry in entries if not entry.name.startswith("."))


def _is_file(entry: os.DirEntry[str]) -> bool:
    """A file that we may not look at, or a link that leads nowhere, counts: loading it says what is wrong."""
    try:
        return entry.is_file() or (entry.is_symlink() and not os.path.exists(entry.path))
    except OSError as error:
        return isinstance(error, PermissionError)


def _walk(folder: str) -> Iterator[os.DirEntry[str]]:
    folders = [folder]
    for each in folders:
        with suppress(OSError):
            for entry in _entries(each):
                yield entry
                if entry.is_dir(follow_symlinks=False):
                    folders.append(entry.path)
