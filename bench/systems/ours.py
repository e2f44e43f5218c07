"""dagu-py as it is installed: `dagu start-all` and one gRPC worker, with default durability and logs."""

import json
import sqlite3
from functools import cached_property
from typing import Any

from bench.rig import BIN, BenchError, Process, Rest, Rig, cpu_seconds
from tests.support.waiting import free_port

SLOTS = 32


class Ours:
    server: Process
    worker: Process
    rest: Rest

    def __init__(self, rig: Rig, store_url: str = "", processes: int = 1) -> None:
        self.rig = rig
        self.home, self.grpc_port, self._port = rig.root / "home", free_port(), free_port()
        self._processes, self.direct_url = processes, store_url
        self.database = self.home / "data/dagu.db"
        self._settled = 0  # The last attempt that has been accounted for.
        (self.home / "dags").mkdir(parents=True)
        rig.env |= {"DAGU_HOME": str(self.home), "DAGU_STORE_URL": store_url}

    def define(self, name: str, command: str, steps: int = 1, **keys: object) -> None:
        dag = {"type": "chain", "max_active_runs": -1, **keys, "steps": [{"run": command}] * steps}
        draft = self.home / "draft"
        draft.write_text(json.dumps(dag))
        draft.rename(self.home / f"dags/{name}.yaml")

    def start(self) -> None:
        self.server = self.rig.spawn(
            BIN / "dagu",
            "start-all",
            f"--port={self._port}",
            f"--coordinator.port={self.grpc_port}",
            "--default-execution-mode=distributed",
        )
        self.rig.wait_for_log(self.server, "DAGs loaded")
        self.rest = Rest(self.rig, self._port)

    def work(self, slots: int = SLOTS) -> None:
        self.worker = self.rig.spawn(
            BIN / "dagu",
            "worker",
            f"--worker.coordinators=127.0.0.1:{self.grpc_port}",
            f"--worker.max-active-runs={slots}",
            "--worker.health-port=0",
            DAGU_HOME=str(self.rig.root / "worker"),
            DAGU_STORE_URL="",
            DAGU_WORKER_PROCESSES=str(self._processes),
        )
        self.rig.wait(lambda: self.worker.log().count("Connected to") >= self._processes, "the worker")

    def enqueue(self, name: str, count: int = 1) -> None:
        if count == 1:
            self.rest.post(f"/api/v1/dags/{name}/enqueue", {})
        else:
            self.rest.post(f"/api/v1/dags/{name}/enqueue-batch", {"runs": [{}] * count})

    def settle(self) -> tuple[float, float]:
        self.wait_until_idle()
        if failed := self.failures():
            raise BenchError(f"{failed} attempts did not succeed:\n{self.server.log()[-2000:]}")
        first, last, self._settled = self.row(
            f"SELECT min(started_at), max(finished_at), max(id) FROM attempts WHERE id > {self._settled}"
        )
        return first / 1000, last / 1000

    def wait_until_idle(self) -> None:
        self.rig.wait(
            lambda: not self.row("SELECT 1 FROM attempts WHERE finished_at IS NULL LIMIT 1"), "runs"
        )

    def store_cpu_seconds(self) -> float:
        """The coordinator's, and that of the PostgreSQL sessions that serve it."""
        sql = """SELECT array_agg(pid) FROM pg_stat_activity
                 WHERE datname = current_database() AND application_name = 'dagu-store'"""
        return self.server.cpu_seconds() + sum(map(cpu_seconds, self.row(sql)[0] if self.direct_url else ()))

    def failures(self) -> int:
        sql = f"SELECT count(*) FROM attempts WHERE id > {self._settled} AND state IN ('failed', 'aborted')"
        return int(self.row(sql)[0])

    def row(self, sql: str) -> Any:
        """Reading the store disturbs the server less than asking it would."""
        return next(iter(self._reader.execute(sql).fetchall()), None)

    @cached_property
    def _reader(self) -> Any:
        import psycopg

        url = self.direct_url
        reader = psycopg.connect(url, autocommit=True) if url else sqlite3.connect(self.database, timeout=60)
        self.rig.callback(reader.close)
        return reader
