"""Step output on the worker's own disk, so that a slow or absent coordinator never stalls a step."""

import errno
import fcntl
import glob
import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress

from dagu_common import logfmt
from dagu_common.errors import DaguError, UnavailableError, explain
from dagu_common.locks import Owner, ProcessLock, owner_of
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import format_size
from dagu_worker.removal import remove_file, remove_tree

_PREFIX = "dagu-worker-"


class Spool:
    """A private temporary directory for one worker process, and the budget for logs in it."""

    def __init__(self, max_stream_bytes: int, max_undelivered_bytes: int) -> None:
        self.max_stream_bytes, self.max_undelivered_bytes = max_stream_bytes, max_undelivered_bytes
        self.undelivered_bytes = 0
        self._names, self._locks = 0, ExitStack()
        try:
            _sweep()
            self.directory = os.path.realpath(tempfile.mkdtemp(prefix=_PREFIX))
            self._claim()
        except OSError as error:
            raise DaguError(f"cannot create a temporary directory: {explain(error)}") from None
        wanted = os.environ.get("TMPDIR")
        if wanted and os.path.realpath(wanted) != os.path.dirname(self.directory):
            logfmt.warning("TMPDIR cannot be written to; using another", tmpdir=wanted, using=self.directory)

    def new_path(self, suffix: str) -> str:
        self._names += 1
        return f"{self.directory}/{self._names}.{suffix}"

    def restore(self) -> None:
        """Make the directory again if a cleaner has taken it. One that others made is not trusted."""
        with suppress(FileNotFoundError, NotADirectoryError):
            if os.lstat(self.directory).st_ino == self._inode:
                return
        os.makedirs(os.path.dirname(self.directory), exist_ok=True)
        os.mkdir(self.directory, 0o700)
        logfmt.warning("The temporary directory was removed, and has been made again", path=self.directory)
        self._locks.close()
        self._claim()

    def fault(self) -> str:
        """Why no run can get a directory here, if none can."""
        try:
            self.restore()
            os.mkdir(path := self.new_path("probe"))
            os.rmdir(path)
        except OSError as error:
            return f"cannot use the temporary directory {self.directory}: {error.strerror}"
        return ""

    def close(self) -> None:
        remove_tree(self.directory)
        self._locks.close()

    def _claim(self) -> None:
        """The first lock is for other workers. systemd-tmpfiles spares a directory that has the second."""
        self._inode = os.lstat(self.directory).st_ino
        self._locks.callback(ProcessLock(os.path.join(self.directory, "lock")).release)
        self._locks.callback(os.close, descriptor := os.open(self.directory, os.O_RDONLY))
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)


def _sweep() -> None:
    """Remove what workers that crashed along with their guards have left."""
    for directory in glob.glob(os.path.join(glob.escape(tempfile.gettempdir()), f"{_PREFIX}*")):
        with suppress(OSError):
            if os.lstat(directory).st_uid == os.getuid() and owner_of(f"{directory}/lock") is Owner.DEAD:
                remove_tree(directory)


class LogStream:
    """One stream of one step. Its file appears with the first byte, since many steps print nothing."""

    def __init__(
        self, spool: Spool, step: str, kind: pb.StreamType, grew: Callable[["LogStream"], None]
    ) -> None:
        self.step, self.kind = step, kind
        self.path = spool.new_path("log")
        self.stored = 0  # How much the coordinator has.
        self.sequence = 0
        self.closed = False
        self._spool, self._grew = spool, grew
        self._fd: int | None = None
        self._on_disk = 0
        self._exists = False
        self._marker = b""  # Why the rest was dropped. It is in memory because the disk may be full.

    @property
    def size(self) -> int:
        return self._on_disk + len(self._marker)

    def write(self, data: bytes) -> None:
        if self.closed or self._marker or not data:
            return
        spool, before = self._spool, self.size
        own_room = spool.max_stream_bytes - self._on_disk
        room = max(0, min(own_room, spool.max_undelivered_bytes - spool.undelivered_bytes))
        try:
            self._append(data[:room])
            if len(data) > own_room == room:
                self._drop(f"the log reached worker.max_log_size ({format_size(spool.max_stream_bytes)})")
            elif len(data) > room:
                limit = format_size(spool.max_undelivered_bytes)
                self._drop(f"undelivered logs reached worker.max_spool_size ({limit})")
        except OSError as error:
            self._drop(f"the worker cannot write to its temporary directory: {error.strerror}")
        spool.undelivered_bytes += self.size - before
        self._grew(self)

    def read(self, offset: int, count: int) -> bytes:
        wanted = max(0, min(count, self._on_disk - offset))
        data = b""
        if wanted and self._fd is not None:
            data = os.pread(self._fd, wanted, offset)
        elif wanted:
            try:
                with open(self.path, "rb", buffering=0) as file:
                    data = os.pread(file.fileno(), wanted, offset)
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):  # The bytes are still there.
                    raise UnavailableError(f"cannot read a spooled log: {error.strerror}") from None
        # A step can truncate its own log file. Offsets must hold all the same.
        tail = self._marker[max(0, offset - self._on_disk) :]
        return data.ljust(wanted, b"?") + tail[: count - wanted]

    def acknowledge(self, stored: int) -> None:
        stored = min(stored, self.size)
        self._spool.undelivered_bytes -= stored - self.stored
        self.stored = stored

    def existing_path(self) -> str:
        if not self._exists:
            with suppress(OSError), open(self.path, "ab"):
                self._exists = True
        return self.path

    def reopen(self) -> None:
        self.closed = False

    def close(self) -> None:
        self.closed = True
        if self._fd is not None and os.fstat(self._fd).st_nlink:  # Else this is the only way left to it.
            self._close_file()
        if self.size:
            self._grew(self)

    def remove(self) -> None:
        self._close_file()
        if self._exists:
            remove_file(self.path)

    def _close_file(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None

    def _append(self, data: bytes) -> None:
        if self._fd is None:
            self._spool.restore()
            self._fd, self._exists = os.open(self.path, os.O_CREAT | os.O_RDWR, 0o600), True
        while data:
            written = os.pwrite(self._fd, data, self._on_disk)
            self._on_disk += written
            data = data[written:]

    def _drop(self, reason: str) -> None:
        self._marker = f"\n[dagu: the rest of this output was dropped: {reason}]\n".encode()
        logfmt.error("Step output is being dropped", step=self.step, reason=reason)
