"""An installation in a temporary folder, driven through the installed `dagu` command.

Waiting reads the store in this process, because a command for each poll would be slow.
"""

import json
import os
import signal
import subprocess
import sys
import textwrap
from functools import cached_property
from itertools import count
from pathlib import Path

from dagu_cli.options import make_loader
from dagu_common.config import load_config
from dagu_common.errors import NotFoundError
from dagu_common.protocol.states import State
from dagu_common.protocol.status import all_steps
from dagu_coordinator.operations import artifacts, control, dags, history, launch, system
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import lease
from dagu_coordinator.store.logs import blocks
from dagu_coordinator.store.search import Filter
from tests.support import accounts
from tests.support.waiting import free_port, is_listening, wait_for

DAGU = str(Path(sys.executable).with_name("dagu"))
_numbers = count(1)


class Service:
    """A long-running `dagu` process."""

    def __init__(self, arguments, env, cwd, log_path, prefix=()):
        self.arguments, self.env, self.log_path = arguments, env, log_path
        with open(log_path, "wb") as log:
            self.process = subprocess.Popen(
                [*prefix, DAGU, *arguments],
                env=env,
                cwd=cwd,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.pid = self.process.pid

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait_for_log(self, text, times=1):
        def logged():
            exited = self.process.poll() is not None
            found = self.log.count(text) >= times
            assert found or not exited, f"it exited without logging {text!r}:\n{self.log}"
            return found

        wait_for(logged, what=f"{text!r} in {self.log_path}")
        return self

    def signal(self, number):
        self.process.send_signal(number)

    def wait(self, timeout=60):
        return self.process.wait(timeout)

    def stop(self):
        self.signal(signal.SIGTERM)
        return self.wait()

    def kill(self):
        self.process.kill()
        self.wait()


class Site:
    def __init__(self, root, **variables):
        self.root, self.home = root, root / "home"
        self.dags, self.tmp = self.home / "dags", root / "tmp"
        self.dags.mkdir(parents=True)
        self.tmp.mkdir()
        (self.home / "base.yaml").touch()  # Or the first service would write one that retries every run.
        self.services = []
        self.env = {
            "PATH": f"{Path(DAGU).parent}:{os.environ['PATH']}",
            "HOME": str(root),
            "TMPDIR": str(self.tmp),
            "TZ": "UTC",
            "LANG": "C.UTF-8",
            "DAGU_HOME": str(self.home),
            **{f"DAGU_{name}_PORT": "0" for name in ("SCHEDULER", "COORDINATOR_HEALTH", "WORKER_HEALTH")},
            **variables,
        }

    @cached_property
    def installation(self):
        return Installation(load_config({}, self.env), make_loader)

    @cached_property
    def grpc_port(self):
        return free_port()

    def write(self, name, text):
        """Write a DAG file, atomically."""
        draft = self.dags / f".{name}"
        draft.write_text(textwrap.dedent(text))
        return draft.rename(self.dags / f"{name}.yaml")

    def put(self, path, data, mode=0o644):
        """Write any other file, beside the DAGs."""
        file = self.dags / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data.encode() if isinstance(data, str) else data)
        file.chmod(mode)
        return file

    def configure(self, text, file="config.yaml"):
        (self.home / file).write_text(textwrap.dedent(text))

    def dagu(self, *arguments, exits=0, env=None, cwd=None, text=True):
        """Run a command to its end. `exits=None` accepts any status."""
        result = subprocess.run(
            [DAGU, *map(str, arguments)],
            env=self.env | (env or {}),
            cwd=cwd or self.root,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=text,
            timeout=120,
        )
        assert exits in (None, result.returncode), (
            f"exit {result.returncode}\n{result.stdout}\n{result.stderr}"
        )
        assert "Traceback (most recent" not in str(result.stderr), result.stderr
        return result

    def json(self, *arguments):
        return json.loads(self.dagu(*arguments, "--format", "json").stdout)

    def spawn(self, *arguments, env=None, cwd=None, prefix=()):
        log = self.root / f"{arguments[0]}-{next(_numbers)}.log"
        self.services.append(
            Service([*map(str, arguments)], self.env | (env or {}), cwd or self.root, log, prefix)
        )
        return self.services[-1]

    def scheduler(self, *arguments, env=None):
        return self.spawn("scheduler", *arguments, env=env).wait_for_log("DAGs loaded")

    def coordinator(self, *arguments, env=None, port=None):
        """It is listening on return, and may be the active scheduler or a standby."""
        service = self.spawn(
            "coordinator", f"--coordinator.port={port or self.grpc_port}", *arguments, env=env
        )
        service.wait_for_log("Coordinator is listening")
        wait_for(
            lambda: any(each.pid == service.pid for each in self.installation.store.read(lease.schedulers))
        )
        return service.wait_for_log("Scheduler is ")

    def worker(self, *arguments, env=None, ports=(), connect=True, unprivileged=False):
        """A worker that shares no directory with anything else. Its TMPDIR is `.tmp`."""
        own = self.root / f"worker-{next(_numbers)}"
        (own / "tmp").mkdir(parents=True)
        prefix = accounts.give(own) and accounts.AS_READING_USER if unprivileged else ()
        addresses = ",".join(f"127.0.0.1:{port}" for port in ports or [self.grpc_port])
        apart = {
            "DAGU_HOME": str(own / "home"),
            "HOME": str(own),
            "TMPDIR": str(own / "tmp"),
            "DAGU_STORE_URL": "",
        }
        service = self.spawn(
            "worker",
            f"--worker.coordinators={addresses}",
            *arguments,
            env=apart | (env or {}),
            cwd=own,
            prefix=prefix,
        )
        service.tmp = own / "tmp"
        return service.wait_for_log("Connected to coordinator") if connect else service

    def web(self, command="start-all", *arguments, env=None):
        """`start-all` or `server`. Its address is `.url`."""
        port = free_port()
        grpc = [f"--coordinator.port={self.grpc_port}"] if command == "start-all" else []
        service = self.spawn(command, f"--port={port}", *grpc, *arguments, env=env)
        wait_for(lambda: is_listening(port) or service.process.poll() is not None, what="the web port")
        assert service.process.poll() is None, service.log
        service.port, service.url = port, f"http://127.0.0.1:{port}"
        return service

    def enqueue(self, dag, run_id="", **params):
        """What `dagu enqueue` does, without the cost of a process."""
        run = launch.prepare(
            self.installation, dags.find(self.installation, dag), launch.Request(params, run_id)
        ).run
        control.enqueue(self.installation, [run])
        return run.run_id

    def run(self, dag, run_id="", attempt=None):
        """A run's details, or None."""
        try:
            return history.details(self.installation, dag, run_id, attempt)
        except NotFoundError:
            return None

    def runs(self, dag=""):
        """Oldest first."""
        return history.search(self.installation, Filter(dag), 1_000_000)[::-1]

    def finished(self, dag, run_id="", timeout=60):
        """Wait until the run has ended, with no automatic retry or handler still to come."""

        def ended():
            found = self.run(dag, run_id)
            return found and not any(each.active for each in found.attempts) and found

        return wait_for(ended, timeout, f"{dag} {run_id} to finish")

    def running(self, dag, run_id="", step=None):
        """Wait until a step of the run is running."""

        def started():
            found = self.run(dag, run_id)
            steps = steps_of(found) if found else {}
            return any(state == "running" and step in (None, name) for name, state in steps.items()) and found

        return wait_for(started, what=f"{dag} {run_id} to be running")

    def log(self, dag, step, run_id="", stream="stdout", attempt=None):
        found = self.run(dag, run_id, attempt)
        return b"".join(blocks(self.installation.logs, found.log_key(step, stream))) if found else b""

    def artifacts(self, dag, run_id="", attempt=None):
        """The bytes of each, by its path."""
        found, installation = self.run(dag, run_id, attempt), self.installation
        files = [each.path for each in artifacts.entries(installation, found) if not each.is_directory]
        sources = {path: artifacts.open_file(installation, found, path)[1] for path in files}
        return {path: source.read(0, source.size) for path, source in sources.items()}

    def blob_rows(self):
        """The name of each copy, whatever its state."""
        return self.installation.store.read(lambda tx: tx.column("SELECT name FROM blobs ORDER BY name"))

    def workers(self):
        return {each.id: each for each in system.overview(self.installation).workers if not each.local}

    def close(self):
        for service in self.services:
            service.process.kill()
        for service in self.services:
            service.wait()
        if "installation" in vars(self):
            self.installation.__exit__()
        for service in self.services:
            assert "Traceback (most recent" not in service.log, service.log


def steps_of(found):
    """Each step's and handler's state by name."""
    return {step.name: State.of(step.state).value for step in all_steps(found.status)}
