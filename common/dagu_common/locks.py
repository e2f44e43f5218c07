"""Lock files that show whether a process lives. The kernel frees one the moment its owner dies."""

import fcntl
import os
from contextlib import suppress
from enum import Enum, auto


class Owner(Enum):
    ALIVE = auto()
    DEAD = auto()
    UNKNOWN = auto()  # The file is not here: its owner may be on another machine.


class ProcessLock:
    def __init__(self, path: str) -> None:
        self._path = path
        os.makedirs(os.path.dirname(path), exist_ok=True)
        # The file gets its name only once it is locked, so that nobody sees it free.
        self._fd = os.open(f"{path}.new", os.O_CREAT | os.O_WRONLY, 0o644)
        fcntl.flock(self._fd, fcntl.LOCK_EX)
        os.rename(f"{path}.new", path)

    def fileno(self) -> int:
        """The lock lasts until every process that was given this has closed it."""
        return self._fd

    def release(self) -> None:
        with suppress(OSError):
            os.unlink(self._path)
        os.close(self._fd)


def owner_of(path: str) -> Owner:
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return Owner.ALIVE
    except OSError:
        return Owner.UNKNOWN
    return Owner.DEAD
