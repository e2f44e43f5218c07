"""Procrastinate on PostgreSQL. Run as a module, this is the worker."""

import logging
import subprocess
import sys

import procrastinate
import psycopg

from bench.rig import BenchError, Rig
from bench.systems.ours import SLOTS


def make_app(connector: procrastinate.BaseConnector) -> procrastinate.App:
    logging.getLogger("procrastinate.blueprints").setLevel(logging.ERROR)  # It warns of apps in __main__.
    app = procrastinate.App(connector=connector)

    @app.task(name="shell")
    def shell(command: str, steps: int) -> None:
        subprocess.run(["sh", "-c", command], capture_output=True, check=True)
        if steps > 1:
            shell.defer(command=command, steps=steps - 1)

    return app


class Procrastinate:
    def __init__(self, rig: Rig, url: str) -> None:
        self._rig, self._url = rig, url
        self._jobs: dict[str, dict[str, object]] = {}
        self._settled = 0
        self._app = make_app(procrastinate.SyncPsycopgConnector(conninfo=url))
        self._reader = rig.enter_context(psycopg.connect(url, autocommit=True))

    def define(self, name: str, command: str, steps: int = 1) -> None:
        self._jobs[name] = {"command": command, "steps": steps}

    def start(self) -> None:
        self._rig.enter_context(self._app.open())
        self._app.schema_manager.apply_schema()

    def work(self) -> None:
        self._rig.spawn_module(__name__, self._url)

    def enqueue(self, name: str, count: int = 1) -> None:
        self._app.tasks["shell"].batch_defer(*[self._jobs[name]] * count)

    def settle(self) -> tuple[float, float]:
        waiting = "SELECT 1 FROM procrastinate_jobs WHERE status IN ('todo', 'doing') LIMIT 1"
        self._rig.wait(lambda: not self._reader.execute(waiting).fetchall(), "Procrastinate's jobs")
        ((first, last, failed, self._settled),) = self._reader.execute(
            """SELECT min(at), max(at), count(*) FILTER (WHERE type = 'failed'), max(job_id)
               FROM procrastinate_events WHERE type <> 'deferred' AND job_id > %s""",
            [self._settled],
        )
        if failed:
            raise BenchError(f"{failed} Procrastinate jobs failed")
        return first.timestamp(), last.timestamp()


if __name__ == "__main__":
    pooled = procrastinate.PsycopgConnector(conninfo=sys.argv[1], min_size=4, max_size=SLOTS)
    make_app(pooled).run_worker(concurrency=SLOTS, fetch_job_polling_interval=0.1)
