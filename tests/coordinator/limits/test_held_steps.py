"""Pools, locks, keys and maintenance with real processes, as a user meets them."""

import os
import signal
from pathlib import Path

import pytest

from dagu_common.locks import Owner, owner_of
from tests.support.faults import freeze, thaw
from tests.support.proxy import Proxy
from tests.support.site import steps_of
from tests.support.waiting import free_port, wait_for

THRESHOLD = "--coordinator.stale-threshold=3s"


def write_gated(site, name, holds, more="", timeout=0):
    """Its step goes on until `let_go`. It fails if any process of an earlier holder is still alive."""
    script = f"flock -n {site.root}/alone sh -c 'touch $0.began; until [ -e $0 ]; do sleep 0.05; done' "
    script += f"{site.root}/$DAG_RUN_ID"
    limit = f", timeout_sec: {timeout}" if timeout else ""
    site.write(name, f'max_active_runs: -1\nsteps: [{{id: work, {holds}{limit}, run: "{script}"}}]\n{more}')


def began(site, run_id):
    wait_for((site.root / f"{run_id}.began").exists, what=f"{run_id} to begin")


def let_go(site, *run_ids):
    for run_id in run_ids:
        (site.root / run_id).touch()


def waits_for(site, dag, run_id, text):
    return wait_for(lambda: (found := site.run(dag, run_id)) and text in found.waiting and found, what=text)


def outcome(site, dag, run_id):
    attempt = site.finished(dag, run_id).attempt
    return attempt.error or attempt.state


def test_each_step_takes_its_turn_or_is_told_why_it_cannot(site):
    site.configure("pools: {warehouse: 1, wide: 2}\nrate_limits: {partner: 1/200ms}")
    alone = f"flock -n {site.root}/alone"
    site.write(
        "job",
        f"""
        type: graph
        params: [{{table: users}}]
        steps:
          - {{id: slow, pool: warehouse, run: {alone} sleep 0.2}}
          - id: again
            pool: warehouse
            run: {alone} true
            repeat_policy: {{repeat: while, exit_code: [0], limit: 2}}
          - {{id: one, lock: "t-${{params.table}}", rate_limit: partner, run: {alone}2 sleep 0.05}}
          - {{id: two, lock: t-users, rate_limit: partner, run: {alone}2 sleep 0.05}}
          - {{id: unknown, pool: warehose, run: "true"}}
          - {{id: large, pool: {{name: wide, units: 3}}, run: "true"}}
          - {{id: unset, lock: "${{NOTHING}}", run: "true"}}
          - id: nested
            lock: outer
            foreach: {{items: [1], steps: [{{id: inner, lock: outer, run: "true"}}]}}
          - {{id: parent, pool: wide, action: dag.run, with: {{dag: child}}}}
        ---
        name: child
        steps: [{{pool: wide, run: "true"}}]
        """,
    )
    told = site.dagu("start", "job", exits=1).stderr
    assert "slow: succeeded" in told, told
    errors = {step.name: step.error for step in site.run("job").status.steps if step.error}
    expected = {
        "unknown": 'there is no pool "warehose" in config.yaml; did you mean "warehouse"?',
        "large": 'it needs 3 units of pool "wide", which has only 2',
        "unset": '"lock" needs ${NOTHING}, which has no value',
        "nested": 'step "nested" holds lock "outer" while it waits for this step',
        "parent": 'step "parent" holds pool "wide" while it waits for this step',
    }
    assert errors.keys() == expected.keys()
    assert {name: errors[name] for name, text in expected.items() if text not in errors[name]} == {}


@pytest.mark.long
def test_one_pool_holds_across_coordinators_workers_and_the_foreground(any_site):
    site, port = any_site, free_port()
    site.configure("pools: {db: 1}")
    write_gated(site, "left", "pool: db", "worker_selector: {side: left}")
    write_gated(site, "right", "pool: db", "worker_selector: {side: right}", timeout=1)
    write_gated(site, "here", "pool: db")
    site.coordinator()
    site.coordinator(port=port, env={"DAGU_POOLS": "db=9"})  # A standby's sizes count for nothing.
    site.worker("--worker.labels=side=left")
    site.worker("--worker.labels=side=right", ports=[port])
    site.enqueue("left", "a")
    began(site, "a")
    site.enqueue("right", "b")
    reason = 'step "work" waits for pool "db" (1 of 1 held by left a step work)'
    waits_for(site, "right", "b", reason)
    foreground = site.spawn("start", "here", "--run-id", "c", env={"DAGU_POOLS": "db=9"})
    foreground.wait_for_log("1 ahead in line")
    assert reason in site.dagu("status", "right").stdout
    assert reason in site.dagu("ps").stdout
    assert steps_of(site.run("right")) == {"work": "queued"}
    [db] = site.json("pools")
    assert [each["dagRunId"] for each in (*db["holders"], *db["waiters"])] == ["a", "b", "c"]
    asked_at = site.run("right").attempt.started_at
    wait_for(lambda: site.installation.store.read(lambda tx: tx.now) > asked_at + 1500, what="b's timeout")
    let_go(site, "a", "b", "c")
    assert [outcome(site, *each) for each in (("left", "a"), ("right", "b"))] == ["succeeded"] * 2
    assert foreground.wait() == 0


@pytest.mark.long
@pytest.mark.parametrize("fault", ["black hole", "frozen", "replaced"])
def test_a_holder_that_lost_touch_is_dead_before_the_next_has_its_lock(site, request, fault):
    proxy = Proxy(site.grpc_port)
    request.addfinalizer(proxy.close)
    write_gated(site, "job", "lock: table")
    site.coordinator("--coordinator.stale-threshold=6s" if fault == "replaced" else THRESHOLD)
    worker = site.worker("--worker.id=one", ports=[proxy.port])
    site.enqueue("job", "a")
    began(site, "a")
    {"replaced": proxy.cut, "black hole": proxy.black_hole, "frozen": lambda: freeze(worker)}[fault]()
    site.worker("--worker.id=one" if fault == "replaced" else "--worker.id=two")
    let_go(site, "b")
    site.enqueue("job", "b")
    assert outcome(site, "job", "b") == "succeeded"
    assert site.run("job", "a").attempt.state == "failed"
    thaw(worker)


@pytest.mark.long
def test_a_killed_process_counts_as_alive_until_its_guard_has_ended_its_steps(site):
    write_gated(site, "job", "lock: table")
    first = site.spawn("start", "job", "--run-id", "a")
    began(site, "a")
    lock_file = site.installation.config.lock_file(site.run("job", "a").attempt.instance)
    children = Path(f"/proc/{first.pid}/task/{first.pid}/children").read_text().split()
    [guard] = (int(pid) for pid in children if b"dagu-guard" in Path(f"/proc/{pid}/cmdline").read_bytes())
    os.kill(guard, signal.SIGSTOP)
    try:
        first.kill()
        assert owner_of(lock_file) is Owner.ALIVE
    finally:
        os.kill(guard, signal.SIGCONT)
    assert "died" in outcome(site, "job", "a")


@pytest.mark.long
def test_a_foreground_run_that_is_killed_leaves_its_lock_and_its_key(site):
    write_gated(site, "job", "lock: table", "concurrency_key: one")
    first = site.spawn("start", "job", "--run-id", "a")
    began(site, "a")
    let_go(site, "b")
    second = site.spawn("start", "job", "--run-id", "b")
    second.wait_for_log('the concurrency key "one" is held by run a, which is running')
    first.kill()
    assert second.wait() == 0, second.log
    assert site.run("job", "a").attempt.state == "failed"


@pytest.mark.long
def test_a_waiting_step_can_be_stopped_and_fails_when_its_pool_is_removed(site):
    write_gated(site, "job", "pool: db")
    coordinator = site.coordinator(env={"DAGU_POOLS": "db=1"})
    site.worker()
    site.enqueue("job", "a")
    began(site, "a")
    for run_id in "bc":
        waits_for(site, "job", site.enqueue("job", run_id), 'pool "db"')
    site.dagu("stop", "job", "--run-id", "b")
    assert steps_of(site.finished("job", "b")) == {"work": "aborted"}
    coordinator.stop()
    site.coordinator()
    assert 'there is no pool "db"' in outcome(site, "job", "c")
    let_go(site, "a")
    assert outcome(site, "job", "a") == "succeeded"


@pytest.mark.long
def test_with_no_scheduler_a_pool_that_left_the_configuration_is_gone(site):
    site.write("job", "steps: [{pool: db, run: 'true'}]")
    site.dagu("start", "job", env={"DAGU_POOLS": "db=1"})
    assert 'there is no pool "db"' in site.dagu("start", "job", exits=1).stderr
    assert site.json("pools") == []


@pytest.mark.long
def test_a_child_cannot_need_its_callers_key(site):
    site.write("job", "concurrency_key: one\nsteps: [{action: dag.run, with: {dag: job}}]")
    assert 'concurrency key "one", which its caller holds' in site.dagu("start", "job", exits=1).stderr


@pytest.mark.long
def test_a_drain_waits_for_the_worker_and_a_pause_outlives_a_restart(site):
    write_gated(site, "job", "lock: table")
    coordinator = site.coordinator()
    site.worker("--worker.id=one")
    site.enqueue("job", "a")
    began(site, "a")
    assert "still has 1 run" in site.dagu("workers", "drain", "one", "--timeout", "1ms", exits=1).stderr
    drain = site.spawn("workers", "drain", "one").wait_for_log("Waiting for 1 run")
    let_go(site, "a", "b", "c")
    assert drain.wait() == 0 and outcome(site, "job", "a") == "succeeded"
    site.enqueue("job", "b")
    assert "is cordoned: one by" in site.dagu("status", "job").stdout
    site.dagu("pause", "--reason", "a migration")
    site.dagu("workers", "uncordon", "one")
    coordinator.kill()
    site.coordinator()
    assert "a migration" in site.dagu("ps").stdout
    assert "goes ahead" in site.dagu("start", "job", "--run-id", "c").stderr
    assert site.run("job", "b").attempt.state == "queued"
    site.dagu("pause", "--until", "2s")
    assert outcome(site, "job", "b") == "succeeded"
