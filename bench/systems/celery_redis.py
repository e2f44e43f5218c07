"""Celery with Redis as its broker and result backend. Run as a module, this is the worker."""

import json
import subprocess
import sys
import time
from datetime import datetime

import celery
import redis

from bench.rig import BenchError, Rig
from tests.support.waiting import free_port


def make_app(port: int) -> celery.Celery:
    url = f"redis://127.0.0.1:{port}"
    app = celery.Celery(broker=f"{url}/0", backend=f"{url}/1", set_as_current=False)
    app.conf.update(worker_prefetch_multiplier=64, worker_disable_rate_limits=True)

    @app.task(name="shell", shared=False)
    def shell(command: str) -> tuple[float, str]:
        began = time.time()
        return began, subprocess.run(["sh", "-c", command], capture_output=True, check=True, text=True).stdout

    return app


class Celery:
    def __init__(self, rig: Rig, processes: int) -> None:
        self._rig, self._processes, self._port = rig, processes, free_port()
        self._jobs: dict[str, tuple[str, int]] = {}
        self._expected = 0
        self._app = make_app(self._port)
        self._results = redis.Redis("127.0.0.1", self._port, db=1)

    def define(self, name: str, command: str, steps: int = 1) -> None:
        self._jobs[name] = command, steps

    def start(self) -> None:
        options = ("--bind", "127.0.0.1", "--port", self._port, "--appendonly", "yes", "--save", "")
        self._rig.wait_for_log(self._rig.spawn("redis-server", *options), "Ready to accept")
        self._rig.callback(self._app.close)
        self._rig.callback(self._results.close)
        # Results are read in bulk below. A subscription to each would slow the sender and Redis.
        self._app.backend.on_task_call = self._app.backend.add_pending_result = lambda *_, **__: None
        self._app.backend.remove_pending_result = lambda *_: None

    def work(self) -> None:
        self._rig.spawn_module(__name__, self._port, self._processes, C_FORCE_ROOT="1")

    def enqueue(self, name: str, count: int = 1) -> None:
        (command, steps), task = self._jobs[name], self._app.tasks["shell"]
        self._expected += count * steps
        for _ in range(count):
            if steps == 1:
                task.delay(command)
            else:
                celery.chain([task.si(command) for _ in range(steps)], app=self._app).delay()

    def settle(self) -> tuple[float, float]:
        self._rig.wait(lambda: self._results.dbsize() >= self._expected, "Celery's tasks")
        results = [json.loads(each) for each in self._results.mget(self._results.keys())]
        if failed := [each for each in results if each["status"] != "SUCCESS"]:
            raise BenchError(f"a Celery task failed: {failed[0]}")
        self._results.flushdb()
        self._expected = 0
        last = max(datetime.fromisoformat(each["date_done"]) for each in results)
        return min(each["result"][0] for each in results), last.timestamp()


if __name__ == "__main__":
    quiet = ["--without-gossip", "--without-mingle", "--without-heartbeat", "--loglevel=WARNING"]
    make_app(int(sys.argv[1])).worker_main(["worker", f"--concurrency={sys.argv[2]}", *quiet])
