"""Seeded moves on the real store, some of which fail half way, and the rules checked after each."""

import json
from collections import Counter, defaultdict
from itertools import count
from random import Random
from typing import NamedTuple

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State
from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.runs import wakeups
from dagu_coordinator.runs.retries import retry_due
from dagu_coordinator.store import claims, lifecycle, maintenance, questions, records, runs, waits, workers
from dagu_coordinator.store.allotment import Limit
from dagu_coordinator.store.records import Cause
from dagu_coordinator.store.transaction import OutageError
from tests.support.limited_world import (
    KEYED,
    LIMITS,
    RETRIED,
    UNLIMITED,
    Limited,
    call_child,
    handing_on,
    new_run,
    report,
)

RESOURCES = (*LIMITS, "lock:x", "lock:y")
_ACTIVE = "a.latest = 1 AND (a.finished_at IS NULL OR a.retry_at IS NOT NULL) ORDER BY a.id"
_WEIGHTS = {
    "enqueue": 8,
    "dispatch": 12,
    "take": 22,
    "release": 8,
    "repeat": 3,
    "end": 8,
    "call": 4,
    "ask": 2,
    "answer": 2,
    "stop": 2,
    "retry": 1,
    "pass_time": 5,
    "resize": 1,
    "pause": 1,
    "unpause": 2,
    "lose": 0.4,
}


class Row(NamedTuple):
    id: int
    attempt: int
    call: int
    step: str
    needs: dict
    is_nested: bool
    is_granted: bool


class LimitsSimulation:
    """A move chooses what to do, and returns the operation that does it."""

    def __init__(self, world, seed):
        Limited(world)
        self.world, self.random, self.seen = world, Random(seed), Counter()
        self.limits = dict(LIMITS)
        self.active, self.claims, self._numbers = [], [], count(1)
        self._sent, self._starts, self._owners = [], [], {}

    def run(self, moves):
        for name in self.random.choices(list(_WEIGHTS), list(_WEIGHTS.values()), k=moves):
            if operation := getattr(self, name)():
                self._apply(name, operation, is_faulty=self.random.random() < 0.15)
        self._wind_down()
        return self.seen

    def enqueue(self):
        run = self._new_run()
        return len(self.active) < 14 and (lambda tx: runs.create(tx, run))

    def dispatch(self):
        return lambda tx: dispatcher.claim(tx, [self.world.worker])

    def take(self):
        if not (attempt := self._any(State.RUNNING)):
            return None
        step = self.random.choice("ab")
        if any((each.attempt, each.step) == (attempt.id, step) for each in self.claims):
            return None
        names = self.random.sample(RESOURCES, self.random.choice([1, 1, 2]))
        needs = {name: self.random.randint(1, 2) if name == "pool:db" else 1 for name in names}
        self._sent.append(sent := (attempt, next(self._numbers), step, needs))
        return lambda tx: handing_on(tx, claims.take, *sent)

    def repeat(self):
        """A call that is delivered again, perhaps after its release."""
        running = {each.id for each in self.active if each.state is State.RUNNING}
        sent = self._choice([each for each in self._sent if each[0].id in running])
        return sent and (lambda tx: handing_on(tx, claims.take, *sent))

    def release(self):
        running = {each.id: each for each in self.active if each.state is State.RUNNING}
        claim = self._choice([each for each in self.claims if each.attempt in running])
        return claim and (lambda tx: handing_on(tx, claims.release, running[claim.attempt], claim.call))

    def end(self):
        attempt, state = self._any(State.RUNNING), self.random.choice([pb.SUCCEEDED, pb.FAILED, pb.ABORTED])
        return attempt and (lambda tx: report(tx, attempt, state))

    def call(self):
        running = {each.id: each for each in self.active if each.state is State.RUNNING and each.depth < 2}
        held = self._choice([each for each in self.claims if each.is_granted and each.attempt in running])
        run = self._new_run()
        return held and (lambda tx: call_child(tx, running[held.attempt], held.step, run))

    def ask(self):
        attempt = self._any(State.RUNNING)
        is_alone = attempt and not attempt.root and not attempt.has_children
        return is_alone and (lambda tx: report(tx, attempt, pb.WAITING))

    def answer(self):
        def operation(tx):
            for asked in questions.open_after(tx, 0, 1):
                questions.answer(tx, asked, pb.Answer(kind=pb.Answer.APPROVED))
                waits.reconsider(tx, asked.run)

        return self._any(State.WAITING) and operation

    def stop(self):
        attempt = self._choice(self.active)
        return attempt and (lambda tx: lifecycle.stop(tx, attempt, "on request"))

    def retry(self):
        where = "a.latest = 1 AND a.state = 'aborted' AND r.root IS NULL ORDER BY a.id"
        attempt = self._choice(self.world.read(records.select, where))
        return attempt and (lambda tx: runs.add_attempt(tx, attempt, Cause.MANUAL))

    def pass_time(self):
        self.world.now += self.random.choice([1, 10_000, 30_000, 60_000])
        self._apply("rate limits", claims.hand_on)
        return lambda tx: retry_due(tx, self.world.term)

    def resize(self):
        limits = LIMITS | {"pool:db": Limit(self.random.randint(2, 4))}
        return lambda tx: claims.publish(tx, limits)

    def pause(self):
        return lambda tx: maintenance.save(tx, maintenance.Maintenance(maintenance.Hold("someone", tx.now)))

    def unpause(self):
        return wakeups.unpause

    def lose(self):
        def operation(tx):
            lifecycle.abandon_worker(tx, self.world.worker.instance, "it fell silent")
            workers.save(tx, self.world.worker)

        return operation

    def _new_run(self):
        run_id, priority = f"r{next(self._numbers)}", self.random.choice([0, 0, 1, -1])
        if self.random.random() < 0.5:
            return new_run(self.world, "free", run_id, UNLIMITED + RETRIED, priority)
        return new_run(
            self.world, "keyed", run_id, KEYED + RETRIED, priority, customer=self.random.choice("abc")
        )

    def _choice(self, options):
        return self.random.choice(options) if options else None

    def _any(self, state):
        return self._choice([each for each in self.active if each.state is state])

    def _apply(self, name, operation, *, is_faulty=False):
        try:
            with self.world.failing(self.random.randrange(12) if is_faulty else -1) as tx:
                operation(tx)
            self.seen[name] += 1
        except OutageError:
            self.seen["failed write"] += 1
        except InvalidError:
            self.seen["refused"] += 1
        self._check()

    def _wind_down(self):
        """Whatever state it was left in, all of it can still end, and leaves nothing behind."""
        self._apply("unpause", self.unpause())
        for _ in range(300):
            for move in (self.answer, self.pass_time, self.dispatch, self.end):
                if operation := move():
                    self._apply("winding down", operation)
            if not self.active:
                break
        assert not self.active, "a run never ends"
        assert (
            self.world.rows("SELECT id FROM claims") == self.world.rows("SELECT dag FROM key_holders") == []
        )

    def _check(self):
        world, was_running = self.world, {each.id for each in self.active if each.state is State.RUNNING}
        was_granted = {each.id for each in self.claims if each.is_granted}
        self.active = world.read(records.select, _ACTIVE)
        sql = "SELECT id, attempt, call, step, needs, inside, granted_at FROM claims WHERE released = 0"
        self.claims = [
            Row(*row, json.loads(needs), inside != "[]", at is not None)
            for *row, needs, inside, at in sorted(world.rows(sql))
        ]
        self.limits = {name: Limit(*rest) for name, *rest in world.rows("SELECT * FROM limits")}
        self._check_units([each for each in self.claims if each.is_granted and each.id not in was_granted])
        self._check_owners()
        self._check_keys()
        started = [each for each in self.active if each.state is State.RUNNING and each.id not in was_running]
        [(held,)] = world.rows("SELECT maintenance FROM lease")
        assert not maintenance.parse(held).pause or all(each.root for each in started), (
            "a run began in a pause"
        )

    def _check_units(self, granted):
        now, free = self.world.now, {name: self.limits.get(name, Limit(1)).size for name in RESOURCES}
        self._starts += [now for each in granted if "rate:api" in each.needs]
        for claim in (each for each in self.claims if each.is_granted):
            for name, units in claim.needs.items():
                free[name] -= units
        rate = self.limits["rate:api"]
        free["rate:api"] = rate.size - sum(at > now - rate.period for at in self._starts)
        # A pool that was shrunk may be over its size, but only through what it granted before.
        assert all(free[name] >= 0 for each in granted for name in each.needs), "over its size"
        # As a worker is given up, a start may go to one of its attempts that ends in the same commit.
        [(spent,)] = self.world.rows("SELECT count(*) FROM rate_uses WHERE used_at > ?", now - rate.period)
        free["rate:api"], reserved = rate.size - spent, Counter()
        for claim in sorted(
            (each for each in self.claims if not each.is_granted), key=lambda e: not e.is_nested
        ):
            kept = Counter() if claim.is_nested else reserved
            assert any(free[name] - kept[name] < n for name, n in claim.needs.items()), "waits on a free unit"
            self.seen["reserved"] += all(free[name] >= units for name, units in claim.needs.items())
            self.seen["nested wait"] += claim.is_nested
            reserved.update(claim.needs)

    def _check_owners(self):
        running = {each.id for each in self.active if each.state is State.RUNNING}
        for claim in (each for each in self.claims if each.attempt not in running):
            owner = self.world.read(records.by_id, claim.attempt)
            below = [each for each in self.active if each.root == (owner.root or owner.run)]
            is_lock = claim.is_granted and any(name.startswith("lock:") for name in claim.needs)
            assert is_lock and below, "units outlive their attempt"
            self.seen["lock left to a child"] += 1

    def _check_keys(self):
        by_key = defaultdict(list)
        for attempt in (each for each in self.active if each.concurrency_key):
            by_key[attempt.concurrency_key].append(attempt)
        self._owners = {key: run for key, run in self._owners.items() if run in {e.run for e in by_key[key]}}
        for key, attempts in by_key.items():
            for attempt in (each for each in attempts if each.state is State.RUNNING):
                assert self._owners.setdefault(key, attempt.run) == attempt.run, "a key has two runs"
            assert not attempts or not all(each.parked for each in attempts), "waits on a free key"
            self.seen["parked"] += len(attempts) > 1
