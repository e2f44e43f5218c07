"""SQL steps run by a real service, and the databases that they run against."""

import json
import sqlite3
from contextlib import closing
from itertools import count
from typing import NamedTuple

import psycopg

from dagu_common.protocol.states import State
from dagu_coordinator.operations import control

_numbers = count(1)


class Outcome(NamedTuple):
    state: str
    error: str
    stdout: str
    stderr: str

    @property
    def rows(self):
        assert self.state == "succeeded", self.error
        return [json.loads(line) for line in self.stdout.splitlines()]


class Database:
    """Writes steps for one database, and looks into it through a connection of its own."""

    def __init__(self, site, kind, dsn):
        self.site, self.kind, self.dsn = site, kind, dsn

    def sql(self, text):
        if self.kind == "sqlite":
            with closing(sqlite3.connect(self.dsn, timeout=60, isolation_level=None)) as connection:
                return connection.execute(text).fetchall()
        with psycopg.connect(self.dsn, autocommit=True) as connection:
            cursor = connection.execute(text)
            return cursor.fetchall() if cursor.description else []

    def step(self, query=None, **options):
        action = f"{self.kind}.{'query' if query else 'import'}"
        return {"action": action, "with": {"dsn": self.dsn, **({"query": query} if query else {}), **options}}

    def start(self, query=None, given=None, dag=None, **options):
        """`given` holds the run's parameters, and `dag` more keys for the file."""
        return start(self.site, [self.step(query, **options)], given, dag)

    def query(self, query, given=None, dag=None, **options):
        return outcome(self.site, self.start(query, given, dag, **options))

    def load(self, data, file="rows.csv", **options):
        path = self.site.root / file
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        options = {"input_file": str(path), "table": "t", **options}
        return outcome(self.site, self.start(**{"import": options}))


def start(site, steps, given=None, dag=None):
    name = f"sql-{next(_numbers)}"
    declared = {"params": [dict.fromkeys(given, "")]} if given else {}
    steps = [{"name": f"s{number}", **step} for number, step in enumerate(steps)]
    document = {"type": "chain", **declared, **(dag or {}), "steps": steps}
    site.write(name, json.dumps(document, ensure_ascii=False))
    site.enqueue(name, **given or {})
    return name


def outcome(site, name, step=-1):
    status = site.finished(name).status.steps[step]
    logs = [site.log(name, status.name, stream=stream).decode() for stream in ("stdout", "stderr")]
    (site.dags / f"{name}.yaml").unlink(missing_ok=True)  # Each scan of the folder would grow slower.
    return Outcome(State.of(status.state).value, status.error, *logs)


def stop(site, name):
    control.stop(site.installation, name)
    return outcome(site, name)
