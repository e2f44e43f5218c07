"""Recurring work must cost what is due: none of it may walk the whole history."""

from datetime import UTC

import pytest

from dagu_common.proto import worker_pb2 as pb
from dagu_common.protocol.states import State, Trigger
from dagu_coordinator.catalog import troubles
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.dispatch import dispatcher
from dagu_coordinator.operations import history
from dagu_coordinator.runs.housekeeping import remove_due
from dagu_coordinator.runs.retries import retry_due
from dagu_coordinator.schedule import sync
from dagu_coordinator.schedule.tick import tick
from dagu_coordinator.store import lifecycle, queues, records, reports, retention, runs, workers
from dagu_coordinator.store.search import Filter, select_runs

KEYS = """
schedule: '* * * * *'
skip_if_successful: true
catchup_window: 1h
retry_policy: {limit: 1}
circuit_breaker: {}
"""


def instructions_for_a_round(desk, number):
    """Fire, dispatch, finish, retry, prune and list, and count SQLite's own instructions."""
    counted = []
    desk.now += 60_000
    with desk.store.driver.writing() as tx:
        connection = desk.store.driver._writer
        connection.set_progress_handler(lambda: counted.append(1), 10)
        tick(tx, desk.term, desk.loader, UTC)
        runs.create(tx, desk.new_run("busy", f"round{number}"))
        for worker, task in dispatcher.claim(tx, desk.workers):
            report = pb.StatusReport(
                attempt_id=task.attempt_id, sequence=1, status=pb.DAGRunStatus(state=pb.SUCCEEDED)
            )
            reports.apply(tx, [reports.Reports(worker.instance, [report])])
        queues.stop_requests(tx)
        lifecycle.running_on(tx, "w-instance")
        workers.note_heard(tx, ["w-session"])
        retry_due(tx, desk.term)
        remove_due(tx, desk.term, {dag: retention.rule_of(tx, dag) for dag in retention.due(tx, 50)}, True)
        troubles.gather(tx)
        records.active(tx, "busy")
        history.read_details(tx, "busy", "")
        for wanted in (
            Filter(),
            Filter("busy"),
            Filter(states=[State.FAILED, State.RUNNING]),
            Filter("busy", states=[State.FAILED]),
            Filter(triggers=[Trigger.CATCHUP]),
            Filter(since=desk.now - 1000, until=desk.now),
        ):
            select_runs(tx, wanted, 20)
        connection.set_progress_handler(None, 0)
    return len(counted)


def add_history(desk, prefix, count):
    def add(tx):
        for number in range(count):
            runs.create(tx, desk.new_run("busy", f"{prefix}{number}", KEYS))
        tx.run("UPDATE attempts SET state = 'succeeded', finished_at = 1 WHERE state = 'queued'")

    desk.store.write(add)


@pytest.mark.parametrize("desk", ["sqlite"], indirect=True)
def test_the_work_of_a_round_does_not_grow_with_history(desk):
    desk.join("w")
    definition = desk.new_run("busy", "any", KEYS).definition
    file = DagFile(definition.path, definition, desk.loader.documents(definition))
    desk.store.write(lambda tx: sync.apply(tx, desk.term, sync.changes([], [file]), first=True))
    add_history(desk, "few", 150)
    before = [instructions_for_a_round(desk, number) for number in range(3)][-1]
    add_history(desk, "many", 3000)
    after = [instructions_for_a_round(desk, number) for number in range(3, 6)][-1]
    assert after < before * 1.2


@pytest.mark.parametrize("desk", ["postgres"], indirect=True)
@pytest.mark.parametrize("analyzed", ["never", "before the queue filled", "after"])
def test_postgresql_reads_only_the_front_of_a_long_queue_whatever_its_statistics_say(desk, analyzed):
    def claim(tx):
        sql = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'attempts'"
        before, claims = tx.value(sql), dispatcher.claim(tx, desk.workers)
        return len(claims), tx.value(sql) - before

    desk.store.write(lambda tx: tx.run("ALTER TABLE attempts SET (autovacuum_enabled = false)"))
    desk.join("w", slots=64)
    if analyzed == "before the queue filled":
        add_history(desk, "past", 150)
        desk.store.write(lambda tx: tx.run("ANALYZE attempts"))
    new = [desk.new_run("job", f"r{number}", "max_active_runs: -1") for number in range(3000)]
    desk.store.write(lambda tx: runs.create_all(tx, new))
    if analyzed == "after":
        desk.store.write(lambda tx: tx.run("ANALYZE attempts"))
    claimed, rows_read = desk.store.write(claim)
    assert claimed == 64 and rows_read < 10 * claimed
