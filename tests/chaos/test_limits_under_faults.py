"""Pools, locks and keys while real processes are killed, frozen and cut off.

The kernel keeps the ledger: every process of a step holds a file lock for what the step was granted, and a
step that finds no such lock free says so.
"""

import os
import time
from collections import Counter
from contextlib import closing
from itertools import count
from random import Random

import pytest

from tests.chaos.cluster import STALE_SECONDS, Cluster
from tests.support.waiting import wait_for

SEED = int(os.environ.get("CHAOS_SEED", "1"))
ROUNDS = max(1, int(os.environ.get("CHAOS_RUNS", "150")) // 150)
POOL = 2
# A pool and a key, unlike a lock, bind their steps to the lease only if the DAG says so.
KINDS = {
    "pool": ("pool: db", "on_disconnect: stop", POOL),
    "lock": ("lock: table", "", 1),
    "key": ("timeout_sec: 600", "on_disconnect: stop\n        concurrency_key: one", 1),
}

pytestmark = [pytest.mark.long, pytest.mark.timeout(300 + 60 * ROUNDS)]


def workflow(kind, ledger):
    """The first attempt of a run whose id says so never ends by itself."""
    holds, keys, units = KINDS[kind]
    return f"""
        max_active_runs: -1
        retry_policy: {{limit: 9, interval_sec: 0.1}}
        {keys}
        steps:
          - {holds}
            run: |
              seat=over
              for each in $(seq {units}); do
                exec 9>> {ledger}.{kind}.$each
                if flock -n 9; then seat=$each; break; fi
              done
              echo "{kind} $seat $DAG_RUN_ID $PPID" >> {ledger}
              case "$DAG_RUN_ID ${{context.attempt.id}}" in stuck*" 1") sleep 600;; *) sleep 0.1;; esac
        """


def test_no_limit_is_passed_while_its_holders_are_lost(site):
    ledger, random, numbers = site.root / "ledger", Random(SEED), count()
    ledger.touch()
    site.configure(f"pools: {{db: {POOL}}}")
    for kind in KINDS:
        site.write(kind, workflow(kind, ledger))

    def entries():
        return [line.split() for line in ledger.read_text().splitlines()]

    def enqueue(prefix):
        return [(kind, site.enqueue(kind, f"{prefix}{next(numbers)}")) for kind in KINDS]

    def workers_of(stuck):
        first = {run_id: int(pid) for _, _, run_id, pid in reversed(entries())}
        pids = {first.get(run_id) for _, run_id in stuck}
        owners = (i for i in cluster.workers if pids & {each.pid for each in cluster.processes_of(i)})
        return None not in pids and list(owners)

    with closing(Cluster(site, 2)) as cluster:
        for fault in [cluster.freeze_worker, cluster.kill_worker] * ROUNDS:
            stuck = enqueue("stuck")
            holders = wait_for(lambda stuck=stuck: workers_of(stuck), what="the holders")
            runs = stuck + [run for _ in range(4) for run in enqueue("r")]
            mends = [fault(index, random) for index in holders]
            mends.append(cluster.kill_coordinator(random.randrange(2), random))
            time.sleep(STALE_SECONDS + 2 if fault == cluster.freeze_worker else random.random())
            for mend in mends:
                mend()
            for kind, run_id in runs:
                wait_for(
                    lambda kind=kind, run_id=run_id: (
                        cluster.supervise() or not site.run(kind, run_id).attempt.active
                    ),
                    timeout=120,
                )
                assert site.run(kind, run_id).attempt.state == "succeeded"

    seats = Counter((kind, seat) for kind, seat, _, _ in entries())
    assert seats.keys() == {("pool", "1"), ("pool", "2"), ("lock", "1"), ("key", "1")}
    assert [(each["name"], each["used"], each["waiters"]) for each in site.json("pools")] == [("db", 0, [])]
