"""Runs that wait for people, children and times, while coordinators and workers are killed."""

import os
from collections import Counter
from contextlib import closing, suppress
from random import Random

import pytest

from dagu_common.errors import ConflictError
from dagu_coordinator.operations import answers
from dagu_coordinator.operations.answers import Target
from dagu_coordinator.store import questions
from tests.chaos.cluster import Cluster
from tests.support.waiting import wait_for

RUNS, SEED = int(os.environ.get("CHAOS_RUNS", "150")) // 5, int(os.environ.get("CHAOS_SEED", "1"))
RUNS_PER_KILL = 6
WORKFLOW = """
    max_active_runs: 20
    durable_waits: 10ms
    retry_policy: {limit: 20, interval_sec: 1}
    steps:
      - {id: plan, run: 'echo "$DAG_RUN_ID plan" >> LEDGER', approval: {input: [NOTE]}}
      - {id: rest, depends: plan, action: wait.duration, with: {duration: 200ms}}
      - {id: call, depends: rest, action: dag.run, with: {dag: inner}}
      - {id: apply, depends: call, run: 'echo "$DAG_RUN_ID apply-$NOTE" >> LEDGER'}
    ---
    name: inner
    steps: [{id: ask, run: "true", approval: {}}]
"""

pytestmark = [pytest.mark.long, pytest.mark.timeout(300 + 10 * RUNS)]


def test_waiting_runs_under_kills_are_answered_once_and_end_once(site, postgres):
    site.env["DAGU_STORE_URL"] = postgres.new_database()
    ledger, random, given = site.root / "ledger", Random(SEED), Counter()
    site.write("job", WORKFLOW.replace("LEDGER", str(ledger)))

    def answer_all():
        cluster.supervise()
        for run, _ in answers.inbox(site.installation, 0, 1000):
            with suppress(ConflictError):  # Its parent's worker was killed, which withdrew the question.
                answers.approve(site.installation, Target(run.dag, run.run_id, ""), {"NOTE": run.run_id})
                given[run.dag, run.run_id] += 1

    with closing(Cluster(site, 2, postgres)) as cluster:
        for first in range(0, RUNS, RUNS_PER_KILL):
            batch = [site.enqueue("job", f"r{number}") for number in range(first, first + RUNS_PER_KILL)]
            wait_for(lambda batch=batch: answer_all() or any(given["job", each] for each in batch))
            if first // RUNS_PER_KILL % 2:
                cluster.kill_coordinator(random.randrange(2), random)()
            else:
                cluster.kill_worker(random.randrange(len(cluster.workers)), random)()
        wait_for(lambda: answer_all() or not any(run.active for run in site.runs("job")), 120 + RUNS)

    written = Counter(ledger.read_text().splitlines())
    for run in site.runs("job"):
        found = site.run("job", run.run_id)
        states = Counter(each.state for each in found.attempts)
        assert (run.state, states["succeeded"], given["job", run.run_id]) == ("succeeded", 1, 1)
        assert not any(each.active for each in found.attempts)
        for step in ("plan", f"apply-{run.run_id}"):  # Only a lost worker may make a step run again.
            assert 1 <= written[f"{run.run_id} {step}"] <= 1 + states["failed"]
    assert len(written) == 2 * len(site.runs("job"))
    assert [run.state for run in site.runs("inner")] == ["succeeded"] * len(site.runs("job"))
    assert site.installation.store.read(questions.count_open) == 0
