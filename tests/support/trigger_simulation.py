"""Triggers and webhook deliveries on one real store, under two schedulers with every kind of bad luck.

Any write may fail at any statement, or commit and lose its answer. A scheduler may be killed between any two,
or be frozen and go on with what it remembered after another has taken over.
"""

import json
import random
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from dagu_common.clock import SECOND
from dagu_common.config import load_config
from dagu_common.errors import ConflictError, UnavailableError
from dagu_common.protocol.states import State
from dagu_coordinator.events.delivery import Deliveries
from dagu_coordinator.events.senders import SendError
from dagu_coordinator.operations import scheduling
from dagu_coordinator.schedule.triggers import firing
from dagu_coordinator.store import channels, lease, lifecycle, records
from dagu_coordinator.store.transaction import OutageError
from tests.support.event_sink import EventSink, stored_ids
from tests.support.virtual import STALE
from tests.support.virtual_triggers import call, history, watcher
from tests.support.wall_clock import at

START = at("2100-01-01 00:00")  # Later than any real file's time, so that those there at first are old.
STABLE = 5 * SECOND
AFTER = {  # The DAGs that each waits for, the outcomes that count, and its overlap policy.
    "each": (["called"], ["succeeded"], ""),
    "both": (["called", "arrivals"], ["succeeded"], "all"),
    "cleanup": (["each"], ["failed", "aborted"], "skip"),
    "newest": (["arrivals"], ["succeeded", "failed"], "latest"),
}
POLICIES = {"called": "", "guarded": "all", "arrivals": ""} | {name: each[2] for name, each in AFTER.items()}
REASONS = {"skip": "guard_blocked", "latest": "superseded"}


@dataclass
class Process:
    instance: str
    back_at: int = 0
    term: int | None = None
    looked_until: int = 0
    duties: list = field(default_factory=list)


class TriggerSimulation:
    def __init__(self, world, seed):
        self.world, self.random, self.seen = world, random.Random(seed), Counter()
        self.sink, self.is_calm = EventSink(self._behave), True
        self.folder = Path(world.installation.config.dags_dir, "incoming")
        self.folder.mkdir()
        (self.folder / "old").touch()
        config = load_config({}, {"DAGU_HOME": str(self.folder.parent), **self.sink.settings})
        store = self.store = world.installation.store
        store.write, self.deliveries = self._write, Deliveries(config, store, world.installation.logs)
        self.processes, self.suspended = [Process("a"), Process("b")], set()
        self.endings, self.unanswered, self.called = [], [], set()
        self.written, self.unfired, self.checked = {}, set(), set()
        self.valid = {name: world.put(name, self._source(name)) for name in POLICIES}
        world.write(channels.register, ["sink"])
        self._step(self.processes[0])
        self._look(watcher(world, "arrivals", self.processes[0].term))

    def run(self, rounds):
        self.is_calm = False
        for _ in range(rounds):
            self.world.now += self.random.choice((100, SECOND, 3 * SECOND, 10 * SECOND))
            self.random.choice((self._call, self._put_file, self._end_run, self._end_run, self._trouble))()
            for process in self.processes:
                self._step(process)
        self._calm_down()
        self._check_completions()
        self._check_runs()
        assert not self.unfired, "a file never fired"
        assert self.sink.first_arrivals == self.world.read(stored_ids), "events were lost or reordered"
        self.seen["delivered again"] = len(self.sink.ids) - len(self.sink.first_arrivals)
        return +self.seen

    def close(self):
        self.sink.close()

    def _source(self, name):
        text = f"overlap_policy: {POLICIES[name]}\n" if POLICIES[name] else ""
        if name in AFTER:
            return f"{text}triggers: [{{completed: {AFTER[name][0]}, status: {AFTER[name][1]}}}]"
        return text + ("triggers: [{file: incoming/*, stable_for: 5s}]" if name == "arrivals" else "")

    def _luck(self, chance):
        return not self.is_calm and self.random.random() < chance

    def _write(self, operation):
        with self.world.failing(self.random.randrange(12) if self._luck(0.15) else None) as tx:
            result = operation(tx)
        if self._luck(0.08):
            self.seen["lost answer"] += 1
            raise OutageError("the answer to the commit was lost")
        return result

    def _behave(self):
        return (self._luck(0.5), 503) if self._luck(0.15) else (True, 204)

    def _step(self, process):
        if process.back_at > self.world.now or not (process.term or self._take_over(process)):
            return
        is_deposed = not self.world.write(lease.renew, process.term)
        before = self._written_by_schedulers() if is_deposed else None
        for duty in self.random.sample(process.duties, len(process.duties)):
            try:
                duty()
            except lease.FencedError:
                self.seen["fenced"] += 1
            except (UnavailableError, SendError) as error:
                self.seen["refused delivery" if isinstance(error, SendError) else "failed write"] += 1
            self._check_new_firings()
            if self._luck(0.015):
                self._kill(process)
                break
        if is_deposed:
            assert self._written_by_schedulers() == before, "a deposed scheduler wrote"
            process.term = None
        self.world.settle()

    def _written_by_schedulers(self):
        tables = ("firings", "trigger_sources", "watched_files", "channels")
        return [sorted(self.world.rows(f"SELECT * FROM {table}")) for table in tables]

    def _take_over(self, process):
        world = self.world
        if not (term := world.write(lease.acquire, process.instance, world.policy, STALE)):
            return False
        self.seen["takeover"] += 1
        world.write(world.sync, term, first=True)
        process.term, process.looked_until = term, 0
        process.duties = [
            lambda: self._write(partial(world.sync, term=term, first=False)),
            partial(self._fire, process),
            partial(self._look, watcher(world, "arrivals", term, self.valid["arrivals"])),
            self.deliveries.courier("sink", term).once,
        ]
        return True

    def _fire(self, process):
        loader, after = self.world.installation.loader, process.looked_until
        done = self._write(partial(firing.fire, term=process.term, loader=loader, after=after))
        process.looked_until = done.looked_until

    def _look(self, looking):
        looking.look(self.world.now / SECOND)

    def _kill(self, process):
        self.seen["kill"] += 1
        process.instance, process.term = f"{self.random.getrandbits(64):x}", None
        process.back_at = self.world.now + self.random.choice((0, 20 * SECOND, 90 * SECOND))

    def _call(self):
        """A caller that gets no answer tries again with the same id, and some do so whatever they got."""
        if not self.is_calm:
            self.unanswered.append((self.random.choice(("called", "guarded")), f"c{self.world.now}"))
        for name, run_id in [each for each in self.unanswered if each[0] in self.world.files][:3]:
            with suppress(UnavailableError):
                try:
                    call(self.world, name, run_id, run_id)
                except ConflictError as error:
                    self.seen[error.code] += 1
                self.called.add((name, run_id))
                if not self._luck(0.2):
                    self.unanswered.remove((name, run_id))
            self._check_new_firings()

    def _put_file(self):
        path = self.folder / f"{self.random.randrange(12)}.csv"
        with open(path, "a") as file:
            file.write("row\n")
        self.written[str(path)] = self.world.now
        self.unfired.add(str(path))

    def _end_run(self):
        for attempt in self.world.running():
            if not self._luck(0.4):
                state = self.random.choice((State.SUCCEEDED, State.SUCCEEDED, State.FAILED, State.ABORTED))
                self.world.write(lifecycle.finish, attempt, state, "")
                self.endings.append((attempt.dag, attempt.run_id, state.value))

    def _trouble(self):
        kind, name = (
            self.random.choice(("freeze", "break", "remove", "pause", "mend", "mend")),
            self._any_dag(),
        )
        self.seen[kind] += 1
        if kind == "freeze":
            self.random.choice(self.processes).back_at = self.world.now + 2 * STALE
        elif kind == "break":
            self.world.put(name, "schedule: 61 * * * *", valid=False)
        elif kind == "remove":
            self.world.files.pop(name, None)
        elif kind == "pause":
            self._surely(scheduling.suspend, name)
            self.suspended.add(name)
        else:
            self._mend()

    def _any_dag(self):
        return self.random.choice(list(POLICIES))

    def _surely(self, operation, name, **options):
        was_calm, self.is_calm = self.is_calm, True
        operation(self.world.installation, self.valid[name], **options)
        self.is_calm = was_calm

    def _mend(self):
        self.world.files.update(self.valid)
        for name in sorted(self.suspended):
            self._surely(scheduling.resume, name, catchup=True)
        self.suspended.clear()

    def _calm_down(self):
        self.is_calm, quiet = True, 0
        self._mend()
        for _ in range(1000):
            self.world.now += 10 * SECOND
            self._call()
            self._end_run()
            for process in self.processes:
                self._step(process)
            quiet = 0 if self.unanswered or self.world.running() else quiet + 1
            if quiet > 15:  # Longer than any outage.
                return
        raise AssertionError("the runs never end")

    def _check_new_firings(self):
        """One without a run id is of a call that was told to come back."""
        sql = "SELECT id, dag, kind, cause, outcome, reason FROM firings WHERE run_id <> ''"
        for id, dag, kind, cause, outcome, reason in self.world.rows(sql):
            if kind == "file" and id not in self.checked:
                assert cause in self.unfired, "a file fired though it was old or had fired"
                assert self.world.now - self.written[cause] >= STABLE, "a file fired before it was stable"
                self.unfired.remove(cause)
            if outcome != "pending" and (id, outcome) not in self.checked:
                allowed = {"suspended"} if dag in self.suspended else {"", REASONS.get(POLICIES[dag])}
                assert reason in allowed, f"a firing of {dag} has the wrong answer"
                self.seen.update((reason or outcome, kind))
            self.checked |= {id, (id, outcome)}
        live = Counter(each.dag for each in self.world.read(records.select, "a.finished_at IS NULL"))
        assert not [dag for dag, count in live.items() if POLICIES[dag] and count > 1], "runs overlap"

    def _check_completions(self):
        for name, (sources, outcomes, _) in AFTER.items():
            expected, counted = [], {}
            for dag, run_id, state in self.endings:
                counted |= {dag: run_id} if dag in sources and state in outcomes else {}
                if len(counted) == len(sources):
                    expected.append(", ".join(map(" ".join, sorted(counted.items()))))
                    counted = {}
            fired = [each.cause for each in history(self.world, name)]
            assert fired == expected, f"the firings of {name} are not the model's"

    def _check_runs(self):
        for name in POLICIES:
            fired, runs = history(self.world, name), self.world.runs(name)
            started = [each for each in fired if not each.reason]
            assert all(each.outcome != "pending" for each in fired), "a firing has no answer"
            assert [each.run_id for each in started] == [run.run_id for run in runs], (
                "a firing has not one run"
            )
            for each, run in zip(started, runs, strict=True):
                payload = json.loads(run.variables).get("WEBHOOK_PAYLOAD")
                assert payload == f'"{run.run_id}"' if payload else run.started_by == each.cause
            calls = {(name, each.run_id) for each in fired if each.kind == "webhook" and each.run_id}
            assert calls == {each for each in self.called if each[0] == name}, "a call left no firing"
