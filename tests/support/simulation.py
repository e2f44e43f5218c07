"""Weeks in the life of two schedulers on one real store, with every kind of bad luck, beside a model.

Each scheduler takes one transaction at a time, so a crash or a freeze can fall between any two.
"""

import random
from collections import Counter
from dataclasses import dataclass, replace

import pytest

from dagu_common.clock import DAY, HOUR, MINUTE, SECOND
from dagu_common.protocol.states import State
from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.operations import control, entry_pauses, launch, scheduling
from dagu_coordinator.schedule import calendar_publisher, calendar_sources, sync
from dagu_coordinator.store import lease, lifecycle, records, schedules
from dagu_coordinator.store.transaction import OutageError
from tests.support.calendar_model import Closures, wall
from tests.support.simulated_dags import START, simulated_dags
from tests.support.slot_model import Pause
from tests.support.virtual import STALE

QUEUES = {"shared": 2}
BROKEN, GONE = "broken", "gone"
RUN_TIMES = (SECOND, 5 * SECOND, 40 * SECOND, 90 * SECOND, 20 * MINUTE, 20 * MINUTE, 7 * HOUR)
OUTAGES = (SECOND, 20 * SECOND, 50 * SECOND, 10 * MINUTE, 5 * HOUR, 14 * HOUR, 30 * HOUR)


@dataclass
class Process:
    instance: str
    back_at: int = 0  # It is dead or frozen until then.
    term: int | None = None
    stage: str = "contend"


class Simulation:
    def __init__(self, world, seed):
        self.world, self.random, self.seen = world, random.Random(seed), Counter()
        self.closures, self.closed_days = Closures(), self._closed_days()
        self.dags = simulated_dags(world, self.closures)
        self.on_disk, self.synced = {}, {}
        for name in self.dags:
            self._write_file(name, 0)
        self.processes = [Process("a"), Process("b")]
        self.term = self.renewed_at = self.last_renewal_of_predecessor = self.last_run = 0
        self.ends, self.last_started = {}, {}

    def run(self, days):
        world, trouble_at = self.world, START
        while world.now < START + days * DAY:
            if world.now >= trouble_at:
                self._trouble()
                trouble_at = world.now + self.random.randrange(5 * HOUR)
            self._end_runs()
            for process in self.processes:
                while process.back_at <= world.now and self._step(process):
                    if self.random.random() < 0.004:
                        self._crash(process)
            world.now = self._next_time(trouble_at)
        self._check_records()
        return self.seen

    def _next_time(self, trouble_at):
        """The model says when to look, so a wake-up that the store lost shows as a run that is missing."""
        now = self.world.now
        due = [
            entry.next_time()
            for dag in self.dags.values()
            if dag.firing
            for entry in dag.entries.values()
            if not entry.suspended
        ]
        times = [trouble_at, *due, *self.ends.values(), *(each.back_at for each in self.processes)]
        if not any(each.term == self.term and each.back_at <= now for each in self.processes):
            times.append(self.renewed_at + STALE)
        return min(time for time in times if time and time > now) + self.random.choice((0, 0, 3, 700))

    def _step(self, process):
        """One transaction. Returns whether the process has more to do at this instant."""
        if process.term and process.term != self.term:
            return self._find_fenced(process)
        if process.stage == "contend":
            return self._contend(process)
        try:
            return getattr(self, f"_{process.stage}")(process)
        except OutageError:
            self.seen["failed write"] += 1
            process.back_at = self.world.now + self.random.choice((0, SECOND, 2 * MINUTE))
            return True

    def _transaction(self):
        return self.world.failing(self.random.randrange(25) if self.random.random() < 0.04 else None)

    def _contend(self, process):
        world = self.world
        # The holder renews every few seconds, which the simulation passes over.
        if any(each.term == self.term and each.back_at <= world.now for each in self.processes):
            return False
        process.term = world.write(lease.acquire, process.instance, world.policy, STALE)
        if process.term:
            self.seen["takeover"] += 1
            self.term, process.stage = process.term, "first_sync"
            self.last_renewal_of_predecessor, self.renewed_at = self.renewed_at, world.now
            for dag in self.dags.values():
                dag.taken_over_at = world.now
        return bool(process.term)

    def _find_fenced(self, process):
        self.seen["fenced"] += 1
        assert not self.world.write(lease.renew, process.term)
        with pytest.raises(lease.FencedError):
            self.world.write(self.world.tick, process.term)
        with pytest.raises(lease.FencedError):
            self.world.write(self.world.sync, process.term, first=False)
        process.term, process.stage = None, "contend"
        return True

    def _first_sync(self, process):
        self._sync(process, first=True)
        process.stage = "wake_all"
        return True

    def _wake_all(self, process):
        with self._transaction() as tx:
            sync.wake_all(tx, process.term)
        for dag in self.dags.values():
            if dag.firing:
                dag.unchanged_until = max(dag.unchanged_until, self.last_renewal_of_predecessor)
        process.stage = "tick"
        return True

    def _sync(self, process, first=False):
        now = self.world.now
        with self._transaction() as tx:
            self.world.sync(tx, process.term, first=first)
        for name, version in self.on_disk.items() - self.synced.items():
            dag, valid = self.dags[name], version not in (BROKEN, GONE)
            if valid:
                dag.unchanged_until = self.last_renewal_of_predecessor if first else now
                dag.resumed_at = dag.resumed_at if dag.firing else now
            dag.version = version if valid else None
        self.synced = dict(self.on_disk)

    def _publish_calendar(self, process):
        dates = dict.fromkeys(map(str, self.closed_days or ()), "")
        found = {"closed": calendar_sources.work_out("closed", {"dates": dates}, 2026)} if dates else {}
        with self._transaction() as tx:
            calendar_publisher.publish(tx, process.term, found)
        self.closures.days = self.closed_days

    def _closed_days(self):
        """About two days in five, and never a whole week."""
        days = [wall(START + number * DAY).date() for number in range(-3, 100) if number % 7]
        return frozenset(self.random.sample(days, 40))

    def _tick(self, process):
        world = self.world
        if self.closed_days != self.closures.days:
            self._publish_calendar(process)
            return True
        if self.on_disk != self.synced:
            self._sync(process)
            return True
        with self._transaction() as tx:
            live = "SELECT r.dag, command FROM attempts JOIN runs r ON r.id = run WHERE finished_at IS NULL"
            busy = set(tx.rows(live))
            lease.renew(tx, process.term)
            world.tick(tx, process.term)
            sql = "SELECT id, dag, entry, scheduled_at, trigger_type FROM runs WHERE id > ? ORDER BY id"
            created = tx.rows(sql, self.last_run)
        self.renewed_at, self.last_run = world.now, created[-1][0] if created else self.last_run
        expected = [
            (name, *run)
            for name, dag in self.dags.items()
            if dag.firing
            for run in dag.tick(world.now, {command for each, command in busy if each == name})
        ]
        actual = [row[1:] for row in created if row[2]]
        assert sorted(actual) == sorted(expected), f"at {world.now}, {actual} is not the model's {expected}"
        self.seen.update(trigger for *_, trigger in actual)
        process.stage = "claim"
        return True

    def _claim(self, process):
        with self._transaction() as tx:
            claims = dispatcher.claim(tx, [self.world.worker])
            live = records.select(tx, "a.finished_at IS NULL")
        for attempt in sorted(live):
            if attempt.id in {claim.task.attempt_id for claim in claims}:
                self._started(attempt)
            elif attempt.stops:
                self.ends[attempt.id] = min(self.ends[attempt.id], self.world.now + SECOND)
        self._check_queues(live)
        process.stage = "tick"
        return False

    def _started(self, attempt):
        assert attempt.id not in self.ends, "an attempt was started twice"
        self.ends[attempt.id] = self.world.now + self.random.choice(RUN_TIMES)
        if attempt.entry:
            key = attempt.dag, attempt.entry
            assert attempt.scheduled_at > self.last_started.get(key, 0), "slots started out of order"
            self.last_started[key] = attempt.scheduled_at

    def _check_queues(self, live):
        for queue in {attempt.queue for attempt in live}:
            running, queued = (
                [each.id for each in live if each.queue == queue and each.state is state]
                for state in (State.RUNNING, State.QUEUED)
            )
            assert len(running) <= QUEUES.get(queue, 1), f"the queue {queue} is over its limit"
            if queued:
                self.seen["queue full"] += 1
                assert len(running) == QUEUES.get(queue, 1), f"a run waits though {queue} has room"
                assert max(running) < min(queued), f"a run jumped the queue {queue}"

    def _end_runs(self):
        world = self.world
        for attempt_id in [each for each, end in self.ends.items() if end <= world.now]:
            del self.ends[attempt_id]
            attempt, succeeded = world.read(records.by_id, attempt_id), self.random.random() < 0.5
            state = State.ABORTED if attempt.stops else State.SUCCEEDED if succeeded else State.FAILED
            world.write(lifecycle.finish, attempt, state, "")
            self.seen[state.value] += 1
            if attempt.entry and (circuit := self.dags[attempt.dag].entries[attempt.entry].circuit):
                circuit.count(attempt.scheduled_at, succeeded, world.now)

    def _crash(self, process):
        self.seen["crash"] += 1
        process.instance, process.term, process.stage = f"{self.random.getrandbits(64):x}", None, "contend"
        process.back_at = self.world.now + self.random.choice(OUTAGES)

    def _write_file(self, name, version):
        self.on_disk[name] = version
        self.world.files.pop(name, None)
        if version != GONE:
            source = "schedule: 61 * * * *" if version == BROKEN else self.dags[name].sources[version]
            self.world.put(name, source, valid=version != BROKEN)

    def _trouble(self):
        world, choose = self.world, self.random.choice
        kind = choose(("outage", "freeze", "freeze", "edit", "edit", "pause", "manual", "jump"))
        name = choose(list(self.dags))
        self.seen[kind] += 1
        if kind == "outage" and self.random.random() < 0.5:
            for process in self.processes:
                self._crash(process)
        elif kind == "freeze":
            choose(self.processes).back_at = world.now + choose(OUTAGES[:-1])
        elif kind == "edit":
            self._write_file(name, choose((*range(len(self.dags[name].sources)), 0, BROKEN, GONE)))
        elif kind == "pause" and name in world.files and name in self.synced:
            scheduling.suspend(world.installation, world.files[name])
            self.dags[name].suspended = True
        elif kind == "manual" and self.on_disk[name] not in (BROKEN, GONE):
            control.enqueue(
                world.installation,
                [launch.prepare(world.installation, world.files[name], launch.Request()).run],
            )
        elif kind == "jump":
            world.now += choose((-7 * HOUR, -HOUR, -20 * SECOND, 45 * SECOND, HOUR, 9 * HOUR))
        if self.random.random() < 0.3:
            self._write_file("edited", self.random.randrange(len(self.dags["edited"].sources)))
        if self.random.random() < (0.08 if self.closed_days else 0.4):
            self.seen["calendar edit"] += 1
            self.closed_days = None if self.random.random() < 0.3 else self._closed_days()
        if self.random.random() < 0.15:
            self._suspend_entry(choose(("calendar", "entries", "edited", "all", "skip")))
        for other in self.dags:
            if other != name and self.random.random() < 0.2:
                self._mend(other)

    def _entries_on_disk(self, name):
        version, entries = self.on_disk[name], self.dags[name].entries
        if version in (BROKEN, GONE) or name not in self.synced:
            return {}
        return {key: each for key, each in entries.items() if version in (each.versions or [version])}

    def _suspend_entry(self, name):
        if entries := self._entries_on_disk(name):
            key, entry = self.random.choice(list(entries.items()))
            entry_pauses.suspend(self.world.installation, self.world.files[name], key)
            entry.pause = replace(entry.pause or Pause(), suspended=True)
            self.seen["entry pause"] += 1

    def _mend(self, name):
        dag, catchup, now = self.dags[name], self.random.random() < 0.7, self.world.now
        for key, entry in self._entries_on_disk(name).items():
            if entry.suspended:
                entry_pauses.resume(self.world.installation, self.world.files[name], key, catchup=catchup)
                entry.pause = Pause(False, now, entry.pause.forgone_until if catchup else now)
        if self.on_disk[name] in (BROKEN, GONE):
            self._write_file(name, 0)
        elif dag.suspended:
            scheduling.resume(self.world.installation, self.world.files[name], catchup=catchup)
            dag.suspended, dag.resumed_at = False, self.world.now
            dag.forgone_until = dag.forgone_until if catchup else self.world.now

    def _check_records(self):
        """Every slot is in exactly one row, with the model's outcome, and has a run only if that says so."""
        for name, dag in self.dags.items():
            rows = self.world.read(schedules.recent_slots, name, 10**6)
            runs = {(run.entry, run.scheduled_at, run.run_id) for run in self.world.runs(name) if run.entry}
            assert runs == {(row.entry, row.first_at, row.run_id) for row in rows if row.run_id}
            for key, entry in dag.entries.items():
                recorded = []
                for row in (row for row in rows if row.entry == key):
                    slots = [slot for slot in entry.outcomes if row.first_at <= slot <= row.last_at]
                    assert len(slots) == row.slots, f"{row} of {name} miscounts its slots"
                    recorded += [(slot, row.reason or row.outcome) for slot in slots]
                assert sorted(recorded) == sorted(entry.outcomes.items()), (
                    f"the slots of {name} are not the model's"
                )
                self.seen.update(entry.outcomes.values())
            self.seen.update("moved" for row in rows if row.run_id and row.detail)
