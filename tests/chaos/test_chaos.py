"""Real processes under a seeded storm of faults.

CHAOS_RUNS sets the size (the full form is 1000) and CHAOS_SEED the order and length of the faults.
Every step writes to a ledger outside the product, and the store must agree with that ledger.
"""

import fcntl
import os
import time
from collections import Counter
from contextlib import ExitStack, closing
from itertools import count, pairwise
from random import Random
from typing import NamedTuple

import pytest

from dagu_common import clock
from dagu_common.errors import ConflictError, UnavailableError
from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.operations import cleanup, dags, scheduling
from dagu_coordinator.store import records, statuses
from dagu_coordinator.store.logs import LogKey, blocks
from tests.chaos.cluster import PROCESSES, SLOTS, STALE_SECONDS, Cluster
from tests.chaos.triggered import Triggered
from tests.support.faults import processes_under
from tests.support.postgres import Postgres
from tests.support.site import Site
from tests.support.waiting import wait_for

RUNS, SEED = int(os.environ.get("CHAOS_RUNS", "150")), int(os.environ.get("CHAOS_SEED", "1"))
RUNS_PER_FAULT = 8
PATIENCE = 120 + RUNS / 2  # Seconds. It only ends a failure.
LINES = {"one": 20, "two": 4000, "three": 300}
FAULT_SECONDS = (0.2, 0.5, 1, 2, 3, STALE_SECONDS, STALE_SECONDS + 3)
RETRIES = {"once": 0, "retried": 2, "stopping": 2, "held": 2}
STOP_ON_DISCONNECT = ("stopping", "held")
HELD_AT_ONCE = 4
CARRY = """#!/bin/sh -e
[ -z "$3" ] || sha256sum --quiet --check "$3.sum"
head -c "$([ "$1" = one ] && echo 1000000 || echo 1000)" /dev/urandom > "$1.data"
sha256sum "$1.data" > "$1.sum"
echo "$2" > "$DAG_RUN_ARTIFACTS_DIR/$1"
"""

pytestmark = [pytest.mark.long, pytest.mark.timeout(300 + 2 * RUNS)]


def workflow(dag, ledger):
    """Each step prints half of its lines, rests so that faults find it at work, and prints the rest.

    All of a step's processes hold their run's lock. So a step that cannot take it is not alone.
    In a DAG that is retried it also runs a shipped script, which fails without the files of the steps before.
    """
    steps, after = "", ""
    wait = f'[ "${{context.attempt.id}}" != 1 ] || flock -s {ledger}.gate true' if dag == "held" else ""
    for name, lines in LINES.items():
        steps += f"""
          - id: {name}
            depends: [{after}]
            {f"checkpoint: {name}.*" if RETRIES[dag] else ""}
            run: |
              me="$DAG_RUN_ID ${{context.attempt.id}} {name}"
              exec 9>> "{ledger}.locks/$DAG_RUN_ID"
              flock -n 9 || echo "$me $PPID overlapped" >> {ledger}
              echo "$me $PPID began" >> {ledger}
              seq -f "$me %g" 1 {lines // 2}
              {f'./carry.sh {name} "$me" {after}' if RETRIES[dag] else ""}
              sleep 0.2
              {wait}
              seq -f "$me %g" {lines // 2 + 1} {lines}
              echo "$me $PPID printed" >> {ledger}"""
        after = name
    return f"""
        max_active_runs: 20
        retry_policy: {{limit: {RETRIES[dag]}, interval_sec: 1}}
        on_disconnect: {"stop" if dag in STOP_ON_DISCONNECT else "continue"}
        {"dependencies: carry.sh" if RETRIES[dag] else ""}
        artifacts: {{enabled: {bool(RETRIES[dag])}}}
        steps:{steps}
        """


class Execution(NamedTuple):
    run_id: str
    attempt: int
    step: str
    worker_pid: int

    @property
    def output(self):
        prefix = f"{self.run_id} {self.attempt} {self.step}"
        return "".join(f"{prefix} {number}\n" for number in range(1, LINES[self.step] + 1)).encode()


def read_ledger(path, event):
    lines = [line.split() for line in path.read_text().splitlines()]
    return [Execution(run, int(n), step, int(pid)) for run, n, step, pid, what in lines if what == event]


class Held:
    """Runs whose first attempt never ends by itself: unless it is killed, its retry finds it alive."""

    def __init__(self, site, ledger):
        self.accepted, self._site, self._ledger = [], site, ledger
        self._gate = os.open(f"{ledger}.gate", os.O_CREAT | os.O_RDONLY)
        fcntl.flock(self._gate, fcntl.LOCK_EX)

    def add(self):
        run = ("held", f"h{len(self.accepted)}")
        if enqueue(self._site, *run):
            self.accepted.append(run)

    def began(self, attempt):
        """The process of a worker that began this attempt, by run."""
        began = read_ledger(self._ledger, "began")
        return {e.run_id: e.worker_pid for e in began if e.attempt == attempt and e.run_id.startswith("h")}

    def top_up(self):
        if len(self.accepted) - len(self.began(2).keys() | self.began(3).keys()) < HELD_AT_ONCE:
            self.add()

    def release(self):
        fcntl.flock(self._gate, fcntl.LOCK_UN)

    def close(self):
        os.close(self._gate)


def freeze_until_retried(cluster, held):
    """Freeze all workers but one for longer than any lease, which the storm does only by chance."""
    indexes = range(len(PROCESSES) - 1)
    for number in count(1):
        pids = [{each.pid for each in cluster.processes_of(index)} for index in indexes]
        if all(each & set(held.began(1).values()) for each in pids):
            break
        assert number <= SLOTS * len(PROCESSES), "a worker is given no runs"
        held.add()
        wait_for(lambda: held.accepted[-1][1] in held.began(1) | held.began(2), what="a held run to begin")
    caught = {run for run, pid in held.began(1).items() if any(pid in each for each in pids)}
    thaws = [cluster.freeze_worker(index, None) for index in indexes]
    wait_for(lambda: caught <= held.began(2).keys() | held.began(3).keys(), what="the retries")
    for thaw in thaws:
        thaw()


def storm(site, cluster, held, triggered, random):
    """Enqueue every run while faults come and go. Returns the runs, and how often each fault was done."""
    waiting = [(random.choice(["retried", "once", "stopping"]), f"r{number}") for number in range(RUNS)]
    accepted, deck, active, done = [], [], {}, Counter()

    def let_time_pass(seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            time.sleep(0.05)
            cluster.supervise()
            for target in [each for each, (ends_at, _) in active.items() if ends_at < time.monotonic()]:
                active.pop(target)[1]()

    while waiting or active or deck:
        if waiting and not deck:
            deck = list(cluster.faults())
            random.shuffle(deck)
        if "database" not in active and backlog(site) < 4 * RUNS_PER_FAULT:
            held.top_up()
            triggered.add()
            for run in waiting[:RUNS_PER_FAULT]:
                if enqueue(site, *run):
                    waiting.remove(run)
                    accepted.append(run)
        elif active:  # Faults that fall on a cluster that is already stuck would prove little.
            let_time_pass(0.2)
            continue
        let_time_pass(random.uniform(0.3, 1.2))
        if deck:
            target, fault = deck.pop()
            while target in active:
                let_time_pass(0.1)
            active[target] = (time.monotonic() + random.choice(FAULT_SECONDS), fault(random))
            done[getattr(fault, "func", fault).__name__] += 1
    held.release()
    return accepted + held.accepted, done


def enqueue(site, dag, run_id):
    try:
        site.enqueue(dag, run_id)
    except UnavailableError:
        return False
    except ConflictError:
        pass  # An earlier try went through, though its answer was lost.
    return True


def backlog(site):
    sql = "SELECT count(*) FROM attempts WHERE finished_at IS NULL OR retry_at IS NOT NULL"
    try:
        return site.installation.store.read(lambda tx: tx.value(sql))
    except UnavailableError:
        return RUNS + 100


def check_runs(site, accepted, ledger, killed):
    """Returns how the attempts ended."""
    stored = site.installation.store.read(
        lambda tx: [
            (each, statuses.read(tx, each.id)) for each in records.select(tx, f"a.dag IN {(*RETRIES,)}")
        ]
    )
    attempts = {(attempt.run_id, attempt.number): attempt for attempt, _ in stored}
    began, printed = read_ledger(ledger, "began"), set(read_ledger(ledger, "printed"))
    times = Counter(each[:3] for each in began)
    assert sorted((each.dag, each.run_id) for each in attempts.values() if each.latest) == sorted(accepted)
    assert [key for key, number in times.items() if number > 1 or key[:2] not in attempts] == []
    overlapped = read_ledger(ledger, "overlapped")
    assert [each for each in overlapped if attempts[each[:2]].dag in STOP_ON_DISCONNECT] == []

    succeeded = set()
    for attempt, status in stored:
        if attempt.state == "succeeded":
            assert [step.state for step in status.steps] == [pb.SUCCEEDED] * len(LINES), attempt
            succeeded.add((attempt.run_id, attempt.number))
        else:
            stopped = attempt.dag in STOP_ON_DISCONNECT and "lost touch with the coordinator" in attempt.error
            assert attempt.state == "failed" and (stopped or "became unresponsive" in attempt.error), attempt
            assert not attempt.latest or attempt.number == 1 + RETRIES[attempt.dag], attempt
        assert attempt.number == 1 or attempts[attempt.run_id, attempt.number - 1].state == "failed", attempt
        artifacts = site.artifacts(attempt.dag, attempt.run_id, attempt.number)
        for step in status.steps:
            if step.state == pb.SUCCEEDED and RETRIES[attempt.dag]:
                assert artifacts[step.name].decode() == f"{attempt.run_id} {step.attempt} {step.name}\n"
                assert site.installation.blobs.tree(step.checkpoint).reader(f"{step.name}.data")(0, 2**20)
            if step.state == pb.SUCCEEDED:
                assert times[attempt.run_id, step.attempt, step.name] == 1, (attempt, step)
                assert times[attempt.run_id, attempt.number + 1, step.name] == 0, (attempt, step)

    for execution in began:
        key = LogKey(attempts[execution[:2]], execution.step, "stdout")
        log = b"".join(blocks(site.installation.logs, key))
        if execution[:2] in succeeded or (execution in printed and execution.worker_pid not in killed):
            assert log == execution.output, execution
        else:
            assert execution.output.startswith(log), execution
    return Counter(attempt.state.value for attempt in attempts.values())


def check_slots(site, since, until):
    slots = sorted(run.scheduled_at for run in site.runs("tick"))
    assert {later - earlier for earlier, later in pairwise(slots)} == {1000}
    assert slots[0] <= since and slots[-1] >= until
    return len(slots)


def check_that_blobs_go_with_their_runs(site):
    """Also those of uploads that a killed coordinator left half done, once their time is up."""
    store = site.installation.store
    store.write(lambda tx: tx.run("UPDATE blobs SET check_at = 0 WHERE check_at IS NOT NULL"))
    cleanup.remove(site.installation, cleanup.plan(site.installation, days=0))
    assert (site.blob_rows(), list(site.home.glob("data/blobs/*/*"))) == ([], [])
    assert store.read(lambda tx: tx.value("SELECT count(*) FROM blob_data")) == 0


def newest_slot(site):
    return max((run.scheduled_at for run in site.runs("tick")), default=0)


@pytest.mark.parametrize("layout", ["sqlite", "postgres", "nginx-and-pgbouncer"])
def test_no_fault_loses_or_repeats_a_run_a_log_line_or_a_slot(layout, tmp_path):
    with ExitStack() as stack:
        database = stack.enter_context(closing(Postgres("fsync=off"))) if layout != "sqlite" else None
        variables = {"DAGU_STORE_URL": database.new_database()} if database else {}
        site, ledger = stack.enter_context(closing(Site(tmp_path, **variables))), tmp_path / "ledger"
        ledger.touch()
        ledger.with_suffix(".locks").mkdir()
        site.put("carry.sh", CARRY, 0o755)
        for dag in RETRIES:
            site.write(dag, workflow(dag, ledger))
        site.write(
            "tick", "schedule: [{every: 1s}]\ncatchup_window: 1h\noverlap_policy: all\nsteps: [{run: 'true'}]"
        )
        held = stack.enter_context(closing(Held(site, ledger)))
        triggered = stack.enter_context(closing(Triggered(site)))
        cluster = Cluster(site, 2 if database else 1, database, middleboxes=layout == "nginx-and-pgbouncer")
        stack.callback(cluster.close)
        since = wait_for(lambda: newest_slot(site), what="the first slot")
        triggered.wait_until_watching()

        freeze_until_retried(cluster, held)
        accepted, faults = storm(site, cluster, held, triggered, Random(SEED))

        until = clock.now()
        wait_for(lambda: cluster.supervise() or backlog(site) <= 1, PATIENCE, "the runs to end")
        wait_for(lambda: cluster.supervise() or newest_slot(site) >= until, PATIENCE, "the catch-up")
        wait_for(lambda: cluster.supervise() or triggered.is_done(), PATIENCE, "the firings")
        scheduling.suspend(site.installation, dags.find(site.installation, "tick"))
        wait_for(lambda: cluster.supervise() or not backlog(site), PATIENCE, "the last runs to end")
        triggered.check_deliveries(cluster.supervise, PATIENCE)
        cluster.wait_until_up()
        for service in (*cluster.workers.values(), *cluster.coordinators.values()):
            assert service.stop() == 0, service.log
            assert "Exiting with" not in service.log, service.log

        outcomes = check_runs(site, accepted, ledger, cluster.killed)
        slots = check_slots(site, since, until)
        outcomes.update(triggered.check_runs())
        check_that_blobs_go_with_their_runs(site)
        cluster.close()
        wait_for(lambda: not processes_under(tmp_path), what="every process to end")
        assert [*tmp_path.glob("tmp/*"), *tmp_path.glob("worker-*/tmp/*")] == []
        print(f"\n{layout}, seed {SEED}: {RUNS} runs, {slots} slots, {dict(outcomes)}, {dict(faults)}")
