"""The systems under test, behind the few things that the shared measures ask of each."""

import glob
import shutil
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Protocol

from bench.plan import Plan


class System(Protocol):
    def define(self, name: str, command: str, steps: int = 1) -> None:
        """A job that runs a shell command, `steps` times in a row. Define every job before `start`."""

    def start(self) -> None:
        """Start whatever accepts jobs. None runs yet."""

    def work(self) -> None:
        """Start running jobs."""

    def enqueue(self, name: str, count: int = 1) -> None: ...

    def settle(self) -> tuple[float, float]:
        """Wait for the jobs enqueued since the last call, and check that all succeeded.

        Gives when the first began and the last ended, from the system's own records.
        """


def has_postgres() -> bool:
    return bool(shutil.which("initdb") or glob.glob("/usr/lib/postgresql/*/bin/initdb"))


def has_celery(plan: Plan) -> bool:
    return bool(plan.peers and find_spec("celery") and find_spec("redis") and shutil.which("redis-server"))


def has_procrastinate(plan: Plan) -> bool:
    return bool(plan.peers and find_spec("procrastinate") and has_postgres())


def has_dagu(plan: Plan) -> bool:
    return bool(plan.peers and plan.dagu_binary)


def absent(plan: Plan) -> Iterator[str]:
    if not has_postgres():
        yield "PostgreSQL, which needs initdb"
    if plan.peers and not has_celery(plan):
        yield "Celery, which needs celery[redis] and redis-server"
    if plan.peers and not has_procrastinate(plan):
        yield "Procrastinate, which needs its package and PostgreSQL"
    if plan.peers and not has_dagu(plan):
        yield "Go Dagu, which needs --dagu-binary"
