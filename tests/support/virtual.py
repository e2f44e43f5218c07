"""The real scheduler, dispatcher and store on a clock that the test moves. No process is started."""

import os
import textwrap
from contextlib import closing, contextmanager
from datetime import UTC
from itertools import count

from dagu_cli.options import make_loader
from dagu_common import clock
from dagu_common.clock import HOUR, MINUTE, SECOND
from dagu_common.config import load_config
from dagu_common.protocol.features import Feature
from dagu_common.protocol.states import State
from dagu_common.workflow.definition import freeze
from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.operations import backfill, control, launch
from dagu_coordinator.schedule import sync
from dagu_coordinator.schedule.rules import rules_of
from dagu_coordinator.schedule.tick import tick
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import lease, lifecycle, records, schedules, workers
from dagu_coordinator.store.postgres import PostgresDriver
from dagu_coordinator.store.sqlite import SqliteDriver
from dagu_coordinator.store.store import Store
from dagu_coordinator.store.transaction import OutageError
from tests.support.wall_clock import at

STEPS = "\nsteps:\n  - command: 'true'\n"
HOURLY = 'schedule: "0 * * * *"\n'
REPLAYING = HOURLY + "catchup_window: 6h\noverlap_policy: all\n"
STALE = 30_000


def today(time):
    return at(f"2026-03-12 {time}")


def rules(text, name="job", zone=UTC, queues=True):
    """The rules of a DAG that has these keys."""
    return rules_of(make_loader().load(freeze(f"{name}.yaml", text + STEPS, "")), zone, queues)


class World:
    def __init__(self, root, now, url=None, *, tz="UTC", queues=None):
        self.now, self.files, self.term, self.ticks = now, {}, None, []
        self.injected = False
        self.policy = lease.Policy(distributed=True, queues=queues or {})
        if url:
            self.driver = PostgresDriver(url, lambda: self.now)
        else:
            self.driver = SqliteDriver(str(root / "dagu.db"), lambda: self.now)
            self.driver._writer.execute("PRAGMA synchronous = OFF")
        config = load_config({}, {"DAGU_HOME": str(root), "HOME": str(root), "DAGU_TZ": tz})
        self.installation, self.zone = Installation(config, make_loader), config.zone
        os.makedirs(config.dags_dir, exist_ok=True)
        self.installation.store = Store(self.driver)
        self.installation.catalog.scan()  # Its folder is empty: `files` stands in for it.
        self.worker = workers.Worker("instance", "worker", False, {}, 100, False, "session", "coordinator")
        self.worker = self.worker._replace(features=Feature.CALENDARS.value)
        self.write(workers.save, self.worker)

    def close(self):
        self.installation.store.close()

    def write(self, operation, *arguments, **options):
        with self.driver.writing() as tx:
            return operation(tx, *arguments, **options)

    def read(self, operation, *arguments):
        with self.driver.reading() as tx:
            return operation(tx, *arguments)

    def rows(self, sql, *arguments):
        return self.read(lambda tx: tx.rows(sql, *arguments))

    @contextmanager
    def failing(self, statement, error=OutageError):
        """A transaction in which that statement, counted from 0, raises `error` and does nothing."""
        with self.driver.writing() as tx:
            send, numbers, self.injected = tx._send, count(), False

            def faulty(deferred, asked):
                results = []
                for each in (*deferred, *asked):
                    if "SAVEPOINT" not in each[0] and next(numbers) == statement:
                        self.injected = True
                        raise error("injected")
                    results += send([], [each])
                return results[len(deferred) :]

            tx._send = faulty
            yield tx
            tx.flush()

    def parse(self, name, text):
        path = f"{self.installation.config.dags_dir}/{name}.yaml"
        return self.installation.catalog.parse(path, textwrap.dedent(text) + STEPS)

    def put(self, name, text, *, valid=True):
        """Add or replace a DAG, which gets one step. An active scheduler notices at once."""
        self.files[name] = file = self.parse(name, text)
        assert bool(file.error) != valid, file.error
        self._notice()
        return file

    def remove(self, name):
        del self.files[name]
        self._notice()

    def sync(self, tx, term, *, first):
        sync.apply(tx, term, sync.changes(schedules.all_dags(tx), list(self.files.values())), first=first)

    def tick(self, tx, term):
        return tick(tx, term, self.installation.loader, self.zone)

    def start(self, now=None):
        """A scheduler becomes active, at `now` if that is given."""
        self.now = now or self.now
        self.term = self.write(lease.acquire, "scheduler", self.policy, STALE)
        self.write(self.sync, self.term, first=True)
        self.write(sync.wake_all, self.term)
        self.settle()

    def stop(self):
        self.write(lease.renew, self.term)
        self.term = None

    def settle(self):
        """Tick for as long as something is due, and start what can start."""
        while self.term and (wake_at := self.read(schedules.next_wake)) is not None and wake_at <= self.now:
            self.ticks.append(self.write(self.tick, self.term))
        self.write(dispatcher.claim, [self.worker])

    def run_until(self, end, outcome=None):
        """Wake whenever the store asks. With an `outcome`, each run ends that way a second later."""
        while True:
            self.settle()
            if outcome and self.running() and self.now + 1000 <= end:
                self.now += 1000
                self.finish(outcome)
            elif (wake_at := self.read(schedules.next_wake)) is not None and wake_at <= end:
                self.now = wake_at
            else:
                self.now = end
                return

    def running(self):
        return self.read(records.select, "a.state = 'running' ORDER BY a.id")

    def finish(self, outcome=State.SUCCEEDED):
        """End every run that is running."""
        for attempt in self.running():
            self.write(lifecycle.finish, attempt, outcome, "")
        self.settle()

    def enqueue(self, name, run_id=""):
        control.enqueue(
            self.installation,
            [launch.prepare(self.installation, self.files[name], launch.Request({}, run_id)).run],
        )
        self.settle()

    def backfill(self, name, start, end, *, rerun=False):
        planned = backfill.plan(self.installation, self.files[name], start, end, rerun=rerun)
        return backfill.submit(self.installation, self.files[name], planned)

    def runs(self, name):
        return self.read(records.select, "r.dag = ? AND a.latest = 1 ORDER BY r.id", name)

    def fired(self, name):
        return [run.scheduled_at for run in self.runs(name) if run.scheduled_at]

    def slots(self, name):
        """Each row's first time, number of slots, and reason or outcome, oldest first."""
        rows = self.read(schedules.recent_slots, name, 10**6)
        return sorted((row.first_at, row.slots, row.reason or row.outcome) for row in rows)

    def _notice(self):
        if self.term:
            self.write(self.sync, self.term, first=False)
            self.settle()


def seen_hours_ago(site, hours, *names):
    """Leave a site's store as if a scheduler saw these DAGs a little before then. Returns when."""
    url = site.env.get("DAGU_STORE_URL")
    world = World(site.home / "data", clock.now() // SECOND * SECOND - hours * HOUR - 10 * MINUTE, url)
    with closing(world):
        for name in names:
            world.files[name] = site.installation.catalog.load(str(site.dags / f"{name}.yaml"))
        world.start()
        world.write(lease.withdraw, "scheduler")
        world.write(lambda tx: tx.run("DELETE FROM workers"))
    return world.now
