"""A temporary folder and the processes started in it, all of which go when the block ends."""

import http.client
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

from tests.support.waiting import is_listening

T = TypeVar("T")
BIN = Path(sys.executable).parent
PATIENCE_SECONDS = 600


class BenchError(Exception):
    """A measure could not be taken, or the system under it did its work wrongly."""


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Process:
    def __init__(self, argv: list[str], env: dict[str, str], log: Path) -> None:
        self.name, self._log = " ".join(argv[:4]), log
        with open(log, "wb") as file:
            self.popen = subprocess.Popen(
                argv,
                env=env,
                cwd=log.parent,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                start_new_session=True,
            )
        self._proc = Path(f"/proc/{self.popen.pid}")
        self.stopped = False

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.popen.pid)

    def megabytes(self, field: str = "VmRSS") -> float:
        """Resident memory; its peak is `VmHWM`."""
        return int((self._proc / "status").read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6

    def descriptors(self) -> int:
        return len(os.listdir(self._proc / "fd"))

    def stop(self) -> None:
        if self.stopped:
            return
        self.stopped = True
        self.popen.terminate()
        try:
            with suppress(subprocess.TimeoutExpired):
                self.popen.wait(5)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
            self.popen.wait()


class Rig(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        folder = tempfile.TemporaryDirectory(prefix="dagu-bench-", ignore_cleanup_errors=True)
        self.root = Path(self.enter_context(folder))
        # Nothing of the caller's own settings may reach a system under test.
        self.env = {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "HOME": str(self.root),
            "TMPDIR": str(self.root),
            "SHELL": "/bin/sh",
            "TZ": "UTC",
            "LANG": "C.UTF-8",
        }
        self._processes: list[Process] = []

    def spawn(self, *argv: object, **env: str) -> Process:
        process = Process([*map(str, argv)], self.env | env, self.root / f"{len(self._processes)}.log")
        self._processes.append(process)
        self.callback(process.stop)
        return process

    def spawn_module(self, module: str, *argv: object, **env: str) -> Process:
        return self.spawn(
            sys.executable, "-m", module, *argv, PYTHONPATH=str(Path(__file__).parents[1]), **env
        )

    def timed(self, *argv: object, stdin: bytes = b"") -> float:
        """The seconds that a command takes. A timeout here would make Python poll for its end."""
        began = time.perf_counter()
        result = subprocess.run(
            [*map(str, argv)], env=self.env, cwd=self.root, input=stdin, capture_output=True
        )
        if result.returncode:
            raise BenchError(f"{argv} failed: {result.stderr.decode(errors='replace')[-2000:]}")
        return time.perf_counter() - began

    def wait(self, condition: Callable[[], T | None], what: str, every: float = 0.05) -> T:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (result := condition()):
            for process in self._processes:
                if not process.stopped and process.popen.poll() is not None:
                    raise BenchError(f"{process.name} exited:\n{process.log()[-2000:]}")
            if time.monotonic() > deadline:
                raise BenchError(f"gave up waiting for {what}")
            time.sleep(every)
        return result

    def wait_for_log(self, process: Process, text: str) -> Process:
        self.wait(lambda: text in process.log(), f'"{text}" from {process.name}')
        return process

    def wait_for_port(self, port: int) -> None:
        self.wait(lambda: is_listening(port), f"port {port}")


class Rest:
    """A kept-alive connection through the lightest client there is, so that the server is what is timed."""

    def __init__(self, rig: Rig, port: int) -> None:
        self._connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE_SECONDS)
        self._used = 0.0
        rig.callback(self._connection.close)

    def get(self, path: str) -> bytes:
        return self._call("GET", path, None)

    def post(self, path: str, body: object) -> Any:
        return json.loads(self._call("POST", path, json.dumps(body).encode()))

    def _call(self, method: str, path: str, body: bytes | None) -> bytes:
        if time.monotonic() - self._used > 30:
            self._connection.close()  # The server may have, too.
        self._used = time.monotonic()
        try:
            self._connection.request(method, path, body, {"Content-Type": "application/json"})
            response = self._connection.getresponse()
            data = response.read()
        except (OSError, http.client.HTTPException) as error:
            raise BenchError(f"{method} {path}: {error!r}") from None
        if response.status // 100 != 2:
            raise BenchError(f"{method} {path}: {response.status} {data[:500]!r}")
        return data
