"""Reading a file that something may be rewriting in place, as `render > base.yaml` does.

Two signs give a rewrite away: some process has the file open for writing, or the file is a mere
beginning of what it held before. Neither counts once the file has been left alone for a while.
"""

import errno
import fcntl
import os
import re
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from dagu_common import logfmt
from dagu_common.errors import InvalidError, UnavailableError, explain
from dagu_common.text import decode_within
from dagu_common.workflow.definition import MAX_FILE_BYTES

T = TypeVar("T")

OPEN_SECONDS = 30.0  # For a file that is open for writing.
CUT_SHORT_SECONDS = 5.0
_TOP_KEY = re.compile(r"(?m)^\w+(?=:)")
_POLL_SECONDS = 0.05
_QUIET_SECONDS = 0.5  # A wait is not worth a message sooner.


class BeingWrittenError(UnavailableError):
    def __init__(self, path: str) -> None:
        super().__init__(f"{path} is being rewritten")


def read_whole(path: str, before: str | None, *, optional: bool = False) -> str:
    """`before` is what it last held, if that is known. An `optional` file is empty when it is missing."""
    try:
        with open(path, "rb") as file:
            is_open = _has_writer(file.fileno())
            data, age = file.read(MAX_FILE_BYTES + 1), _age(os.fstat(file.fileno()))
    except OSError as error:
        if not optional or not isinstance(error, FileNotFoundError) or os.path.islink(path):
            raise InvalidError(f"cannot read {explain(error)}") from None
        is_open, data, age = False, b"", CUT_SHORT_SECONDS
        with suppress(OSError):
            age = _age(os.stat(os.path.dirname(path)))
    if is_open and age < OPEN_SECONDS:
        raise BeingWrittenError(path)
    text = decode_within(data, path, MAX_FILE_BYTES)
    if before and age < CUT_SHORT_SECONDS and text != before and _is_beginning(text, before, optional):
        raise BeingWrittenError(path)
    if is_open is None and before is None and not text and age < CUT_SHORT_SECONDS:
        raise BeingWrittenError(path)
    return text


def when_whole(read: Callable[[], T]) -> T:
    """Wait for a rewrite to end. Only a file that keeps changing outlasts this."""
    began, said = time.monotonic(), False
    while True:
        try:
            return read()
        except BeingWrittenError as error:
            waited = time.monotonic() - began
            if waited > OPEN_SECONDS + 1:
                raise
            if waited > _QUIET_SECONDS and not said:
                logfmt.warning("Waiting for a file", reason=str(error))
                said = True
            time.sleep(_POLL_SECONDS)


def _is_beginning(text: str, before: str, by_keys: bool) -> bool:
    """`by_keys` sees through a comment or a value that differs, as in a file that is rendered anew."""
    if before.startswith(text) or not by_keys:
        return before.startswith(text)
    keys, keys_before = _TOP_KEY.findall(text), _TOP_KEY.findall(before)
    return len(keys) < len(keys_before) and keys == keys_before[: len(keys)]


def _age(stat: os.stat_result) -> float:
    return abs(time.time() - stat.st_ctime)


def _has_writer(fd: int) -> bool | None:
    """Linux refuses a read lease on such a file. None if it does not tell: the file must be ours, or we root.

    A lease that is granted keeps writers out until the file is closed.
    """
    try:
        fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)  # A writer's arrival would otherwise kill us by SIGIO.
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except (AttributeError, OSError) as error:
        return True if getattr(error, "errno", None) == errno.EAGAIN else None
    return False
