"""Where one stream of a step goes: through secret masking, to the spool and to any files."""

import os
from typing import BinaryIO

from dagu_common.errors import explain
from dagu_common.text import from_bytes, to_bytes
from dagu_worker.errors import StepError
from dagu_worker.file_access import explained
from dagu_worker.link.spool import LogStream
from dagu_worker.values.masking import Secrets


class OutputStream:
    def __init__(self, log: LogStream, secrets: Secrets) -> None:
        self.log = log
        self._secrets = secrets
        self._held = b""
        self._files: list[BinaryIO] = []
        self._renewed: BinaryIO | None = None
        self._file_error: str | None = None
        self._captured: bytearray | None = None
        self._capture_limit = 0

    def write(self, data: bytes) -> None:
        if self._captured is not None and len(self._captured) <= self._capture_limit:
            self._captured += data
        safe, self._held = self._secrets.split(self._held + data)
        self._emit(safe)

    def print(self, text: str) -> None:
        self.write(to_bytes(f"{text}\n"))

    def also_to(self, path: str) -> None:
        try:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            self._files.append(open(path, "ab", opener=_open_at_once))  # noqa: SIM115 - closed by `close`
        except OSError as error:
            raise StepError(f"cannot open {explain(error)}") from None

    def also_as(self, path: str) -> None:
        """As `also_to`, for a file that holds only the latest execution."""
        self.also_to(path)
        self._renewed = self._files[-1]

    def begin(self) -> None:
        """Start one execution of the step."""
        if self._renewed:
            with explained(self._renewed.name, "write to"):
                self._renewed.truncate(0)

    def capture(self, limit: int) -> None:
        """Keep what is written from now on, unmasked, for the step's outputs."""
        self._captured, self._capture_limit = bytearray(), limit

    def captured(self, *, or_nothing: bool = False) -> str:
        data = bytes(self._captured or b"")
        if len(data) <= self._capture_limit:
            return from_bytes(data).strip()
        if or_nothing:
            return ""
        raise StepError(f"the output is larger than max_output_size ({self._capture_limit} bytes)")

    def flush(self) -> None:
        """End one execution of the step. Nothing held back can become a secret any more."""
        if self._held:
            self._emit(to_bytes(self._secrets.mask(from_bytes(self._held))))
            self._held = b""

    def check_files(self) -> None:
        if self._file_error:
            raise StepError(self._file_error)

    def close(self) -> None:
        self.flush()
        self._captured = None
        for file in self._files:
            try:
                file.close()
            except OSError:
                continue  # Already reported by the write that failed.
        self._files.clear()
        self.log.close()

    def _emit(self, data: bytes) -> None:
        self.log.write(data)
        for file in self._files:
            try:
                file.write(data)
                file.flush()
            except OSError as error:
                self._file_error = f"cannot write to {file.name}: {error.strerror}"


def _open_at_once(path: str, flags: int) -> int:
    """Waiting for a named pipe to get a reader would stall the whole worker."""
    fd = os.open(path, flags | os.O_NONBLOCK, 0o666)
    os.set_blocking(fd, True)
    return fd
