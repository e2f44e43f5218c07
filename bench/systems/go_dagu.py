"""Go Dagu: its server, coordinator and scheduler, and one shared-nothing worker."""

import json
from pathlib import Path

from bench.rig import BenchError, Rest, Rig
from bench.systems.ours import SLOTS
from tests.support.waiting import free_port

_SUCCEEDED, _UNSUCCESSFUL = 4, (2, 3)  # As its API numbers them.


class GoDagu:
    def __init__(self, rig: Rig, binary: str) -> None:
        self._rig, self._binary, self._home = rig, binary, rig.root / "home"
        self._port, self._grpc_port = free_port(), free_port()
        self._rest = Rest(rig, self._port)
        self._expected = 0
        self._seen: set[Path] = set()
        (self._home / "dags").mkdir(parents=True)
        (self._home / "base.yaml").write_text("queue: bench\n")
        config = {
            "host": "127.0.0.1",
            "port": self._port,
            "check_updates": False,
            "skip_examples": True,
            "auth": {"mode": "none"},
            "default_execution_mode": "distributed",
            "queues": {"enabled": True, "config": [{"name": "bench", "max_concurrency": SLOTS}]},
            # Its health ports would listen on every interface.
            "scheduler": {"port": 0},
            "coordinator": {
                "host": "127.0.0.1",
                "advertise": "127.0.0.1",
                "port": self._grpc_port,
                "health_port": 0,
            },
            "worker": {"max_active_runs": SLOTS, "health_port": 0},
        }
        self._config = self._home / "config.yaml"
        self._config.write_text(json.dumps(config))
        rig.env["DAGU_HOME"] = str(self._home)

    def define(self, name: str, command: str, steps: int = 1) -> None:
        listed = [{"name": f"s{index}", "command": command} for index in range(steps)]
        dag = {"type": "chain", "queue": "bench", "steps": listed}
        (self._home / f"dags/{name}.yaml").write_text(json.dumps(dag))

    def start(self) -> None:
        for command, port in (("server", self._port), ("coordinator", self._grpc_port)):
            self._rig.spawn(self._binary, command)
            self._rig.wait_for_port(port)

    def work(self) -> None:
        """The scheduler comes last, because it is what empties the queue."""
        worker = self._rig.spawn(
            self._binary,
            "worker",
            f"--config={self._config}",
            f"--worker.coordinators=127.0.0.1:{self._grpc_port}",
            DAGU_HOME=str(self._rig.root / "worker"),
        )
        self._rig.wait_for_log(worker, "Starting worker")
        self._rig.spawn(self._binary, "scheduler")

    def enqueue(self, name: str, count: int = 1) -> None:
        self._expected += count
        for _ in range(count):
            self._rest.post(f"/api/v1/dags/{name}/enqueue", {})

    def settle(self) -> tuple[float, float]:
        ended: dict[Path, float] = {}

        def all_ended() -> bool:
            for path in set(self._home.glob("data/dag-runs/**/status.jsonl")) - self._seen - ended.keys():
                if _has_succeeded(path):
                    ended[path] = path.stat().st_mtime
            return len(ended) >= self._expected

        self._rig.wait(all_ended, "Dagu's runs", every=1)
        # Its records hold whole seconds. The times of its files are finer.
        logs = {path for path in self._home.glob("logs/**/*.log") if "admin" not in path.parts} - self._seen
        self._seen |= logs | ended.keys()
        self._expected = 0
        return min(path.stat().st_mtime for path in logs | ended.keys()), max(ended.values())


def _has_succeeded(path: Path) -> bool:
    try:
        status = json.loads(path.read_bytes().splitlines()[-1])
    except (OSError, IndexError, ValueError):
        return False  # It is being written.
    if status["status"] in _UNSUCCESSFUL:
        raise BenchError(f"a Dagu run failed: {status}")
    return bool(status["status"] == _SUCCEEDED)
