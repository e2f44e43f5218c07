"""A worker that was frozen past the threshold starts nothing for the runs that were failed meanwhile."""

import signal

import pytest

from tests.support.waiting import wait_for


@pytest.mark.long
def test_a_thawed_worker_starts_neither_a_task_nor_a_next_command_of_a_failed_run(site):
    ledger, go = site.root / "ledger", site.root / "go"
    note = f"echo $DAG_RUN_ID >> {ledger}"
    site.write("new", f"steps: [{{run: '{note}'}}]")
    first = f"until [ -e {go} ]; do sleep 0.05; done"
    site.write("half", f"type: chain\nhandler_on: {{abort: '{note}'}}\nsteps: [{{run: '{first}'}}, '{note}']")
    site.write("list", f"steps: [{{run: ['{first}', '{note}']}}]")
    site.coordinator("--coordinator.stale-threshold=3s")
    worker = site.worker()
    for dag in ("half", "list"):
        site.running(dag, site.enqueue(dag))

    worker.signal(signal.SIGSTOP)
    go.touch()
    unread = site.enqueue("new")
    for dag in ("half", "list", "new"):
        assert "unresponsive" in site.finished(dag).attempt.error
    worker.signal(signal.SIGCONT)

    # The new task may go with the broken connection, unread, and then the worker has nothing to say of it.
    for dag in ("half", "list"):
        wait_for(lambda dag=dag: "came back" in site.run(dag).attempt.note)
    assert site.finished("new", site.enqueue("new", "after")).attempt.state == "succeeded"
    worker.stop()
    assert site.run("new", unread).attempt.state == "failed"
    assert ledger.read_text() == "after\n"
