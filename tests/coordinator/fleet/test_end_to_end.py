"""A coordinator and workers in separate processes that share no directory."""

import hashlib
import random
import sys

import pytest

from tests.support.site import steps_of
from tests.support.waiting import is_alive, wait_for


def test_a_scheduled_run_succeeds_on_a_remote_worker_and_survives_a_restart(any_site):
    site = any_site
    site.write("broken", "steps: [{comand: true}]")
    site.write(
        "report",
        """
        schedule: [{every: 1s}]
        env: {WHO: world}
        steps:
          - {id: first, run: echo "hello $WHO", output: GREETING}
          - {id: second, depends: first, run: 'echo "$GREETING at $DAG_RUN_SCHEDULED_TIME"'}
        """,
    )
    coordinator = site.coordinator()
    site.worker("--worker.id=w1")
    run_id = wait_for(lambda: site.runs("report"))[0].run_id
    site.finished("report", run_id)
    assert 'unknown key \\"comand\\"' in coordinator.log
    assert coordinator.stop() == 0
    site.coordinator()

    run = site.json("history", "report")[-1]
    assert (run["dagRunId"], run["status"], run["triggerType"], run["workerId"]) == (
        run_id,
        "succeeded",
        "scheduler",
        "w1",
    )
    assert "succeeded" in site.dagu("status", "report", "--run-id", run_id).stdout
    printed = site.dagu("logs", "report", "--run-id", run_id, "--step", "second").stdout
    assert printed == f"hello world at {run['scheduledTime']}\n"


@pytest.mark.long
def test_binary_output_arrives_byte_for_byte(any_site):
    site = any_site
    program = "import random,sys; sys.stdout.buffer.write(random.Random(1).randbytes(20_000_000)); "
    program += "sys.stderr.write('apart')"
    site.write(
        "flood",
        f'steps: [{{id: out, action: exec, with: {{command: {sys.executable}, args: [-c, "{program}"]}}}}]',
    )
    site.coordinator()
    site.worker()
    assert site.finished("flood", site.dagu("enqueue", "flood").stdout.strip()).attempt.state == "succeeded"

    stdout = site.dagu("logs", "flood", "--step", "out", text=False).stdout
    assert hashlib.sha256(stdout).digest() == hashlib.sha256(random.Random(1).randbytes(20_000_000)).digest()
    assert site.dagu("logs", "flood", "--step", "out", "--stderr").stdout == "apart"


def test_labels_route_and_a_waiting_run_says_why(site):
    for name, selector in {"gpu": "{gpu: true}", "tpu": "{tpu: true}", "here": "local"}.items():
        site.write(name, f"worker_selector: {selector}\nsteps: [{{run: 'true'}}]")
    site.coordinator()
    site.worker("--worker.id=plain")
    site.worker("--worker.id=big", "--worker.labels=gpu=true,region=eu")
    for name in ("tpu", "gpu", "here"):
        site.enqueue(name)

    assert site.finished("gpu").attempt.worker_id == "big"
    assert site.finished("here").attempt.worker_id == "local"
    assert [(run["name"], run["waiting"]) for run in site.json("ps")] == [
        ("tpu", "no worker with the labels tpu=true")
    ]
    assert {each["id"]: each["labels"] for each in site.json("workers")} == {
        "big": {"gpu": "true", "region": "eu"},
        "plain": {},
    }


def test_stop_ends_a_remote_run_and_its_process(any_site):
    site = any_site
    site.write(
        "slow", "steps: [{id: nap, run: 'echo $$; exec sleep 300'}]\nhandler_on: {abort: {run: echo undone}}"
    )
    site.coordinator()
    worker = site.worker()
    site.enqueue("slow")
    pid = int(wait_for(lambda: site.log("slow", "nap")))

    site.dagu("stop", "slow")

    found = site.finished("slow")
    assert (found.attempt.state, steps_of(found)) == ("aborted", {"nap": "aborted", "onAbort": "succeeded"})
    assert not is_alive(pid)
    assert worker.stop() == 0
    assert list(worker.tmp.iterdir()) == []
    assert site.workers() == {}


def test_a_killed_worker_has_its_run_failed_and_leaves_nothing_behind(any_site):
    site = any_site
    site.write(
        "slow", "steps: [{name: one, command: echo kept}, {name: two, command: 'echo $$; exec sleep 300'}]"
    )
    site.coordinator("--coordinator.stale-threshold=3s")
    worker = site.worker("--worker.id=doomed")
    site.enqueue("slow")
    pid = int(wait_for(lambda: site.log("slow", "two")))
    site.running("slow", step="two")

    worker.kill()

    found = site.finished("slow")
    assert (found.attempt.state, found.attempt.error) == ("failed", "worker doomed became unresponsive")
    assert steps_of(found) == {"one": "succeeded", "two": "failed"}
    assert site.log("slow", "one") == b"kept\n"
    wait_for(lambda: not is_alive(pid) and not list(worker.tmp.iterdir()))
