"""Writing in the DAG folder, so that no scan meets half a file and no two of our writers cross."""

import fcntl
import json
import os
import re
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import yaml

from dagu_common.errors import UnavailableError

_POLL_SECONDS = 0.02


class FolderBusyError(UnavailableError):
    pass


@contextmanager
def locked(folder: str, patience: float = 30) -> Iterator[None]:
    """The lock is on the folder itself, and so leaves no file there and ends with its process."""
    fd, give_up_at = os.open(folder, os.O_RDONLY | os.O_DIRECTORY), time.monotonic() + patience
    try:
        while not _lock(fd):
            if time.monotonic() >= give_up_at:
                raise FolderBusyError(f"another change to {folder} is under way; try again")
            time.sleep(_POLL_SECONDS)
        yield
    finally:
        os.close(fd)


@contextmanager
def draft(path: str, spec: str) -> Iterator[str]:
    """A hidden file beside `path`, with its mode."""
    hidden = os.path.join(os.path.dirname(path), f".{secrets.token_hex(8)}")
    try:
        with open(hidden, "xb") as file:
            with suppress(FileNotFoundError):
                os.fchmod(file.fileno(), stat.S_IMODE(os.stat(path).st_mode))
            file.write(spec.encode())
            file.flush()
            os.fsync(file.fileno())
        yield hidden
    finally:
        with suppress(FileNotFoundError):
            os.unlink(hidden)


def sync_folder(folder: str) -> None:
    with suppress(OSError):  # Not every file system can.
        fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(fd)
        finally:
            os.close(fd)


def with_name(source: str, name: str) -> str:
    """`source` with another value for the `name` of its first document, if it has that key."""
    with suppress(yaml.YAMLError, RecursionError):
        first = next(yaml.compose_all(source, yaml.SafeLoader), None)
        for key, value in first.value if isinstance(first, yaml.MappingNode) else ():
            if key.value == "name" and value.value != name:
                is_plain = re.fullmatch(r"[A-Za-z][\w.-]*", name) and yaml.safe_load(name) == name
                written = name if is_plain else json.dumps(name, ensure_ascii=False)
                start = value.start_mark.index
                end = start + len(source[start : value.end_mark.index].rstrip())
                return source[:start] + written + source[end:]
    return source


def _lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)  # Not every file system has locks.
    return True
