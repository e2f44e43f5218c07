"""Waiting runs as a person at a terminal meets them."""

import json
import shlex

import pytest

from tests.support.answering import Watched
from tests.support.faults import processes_under
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long

RELEASE = """
    env: [TARGET: staging]
    steps:
      - id: review
        name: Review it
        action: human.task
        with:
          prompt: Release to ${env.TARGET}?
          form: {type: object, properties: {count: {type: integer}, note: {default: a=b}}, required: [count]}
      - {id: confirm, action: human.task, with: {prompt: Sure?}}
      - id: go
        depends: [review, confirm]
        run: echo "${steps.review.outputs.count} ${steps.review.outputs.note}"
"""


def test_human_tasks_are_completed_with_the_lines_and_errors_that_scripts_expect(site):
    def complete(*arguments):
        done = site.dagu("human-task", "complete", "release", "-r", "r", *arguments)
        assert done.stderr == ""
        return done.stdout

    file = site.write("release", RELEASE)
    assert "human.task" in site.dagu("dry", "release").stdout
    assert site.runs() == []
    assert "--step review --input count=..." in site.dagu("start", "release", "--run-id", "r").stderr
    file.unlink()
    shown = site.dagu("status", "--run-id", "r", "release")
    assert shown.stderr == ""
    assert all(
        each in shown.stdout
        for each in ("Waiting", "review", "Release to staging?", '"additionalProperties":false')
    )
    assert {each["stepId"] for each in site.json("inbox")} == {"review", "confirm"}
    for arguments, words in {
        "": ["--step"],
        "--step 'Review it'": ["Review it", "human task"],
        "--step review --input count": ["--input", "key=value"],
        "--step review --input count=1 --input count=2": ["count", "duplicate"],
        "--step review --input count=1 --inputs-json {}": ["--input", "--inputs-json"],
        "--step review --inputs-json '{} x'": ["--inputs-json", "JSON"],
        """--step review --inputs-json '{"count": "3"}'""": ["review", "count", "integer"],
        "--step confirm --input a=b": ["confirm", "does not accept input"],
    }.items():
        refused = site.dagu("human-task", "complete", "release", "-r", "r", *shlex.split(arguments), exits=1)
        assert (refused.stdout, "Usage" in refused.stderr) == ("", False)
        assert all(word in refused.stderr for word in words), refused.stderr
    assert (
        complete("--step", "review", "--input", "count=3")
        == "Completed human task review; DAG-run remains waiting.\n"
    )
    same = json.dumps({"note": "a=b", "count": 3})
    assert (
        complete("--step", " review ", "--inputs-json", same) == "Human task review was already completed.\n"
    )
    other = site.dagu(
        "human-task", "complete", "release", "-r", "r", "--step=review", "--input=count=4", exits=1
    )
    assert "different input" in other.stderr
    assert complete("--step", "confirm") == "Completed human task confirm; DAG-run queued for resume.\n"
    site.scheduler()
    assert Watched(site, "release", "r").ended().out("go") == "3 a=b\n"


def test_start_prints_the_command_that_answers_a_child_and_sleeps_through_a_durable_wait(site):
    site.write(
        "outer",
        """
        durable_waits: 1ms
        steps:
          - {id: rest, action: wait.duration, with: {duration: 50ms}}
          - {id: call, depends: rest, action: dag.run, with: {dag: inner}}
        ---
        name: inner
        steps: [{name: the plan, run: 'echo "$HINT"', approval: {}}]
        """,
    )
    said = site.dagu("start", "outer", "--run-id", "r").stderr
    [command] = [
        shlex.split(line)[2:] for line in said.splitlines() if line.strip().startswith("dagu approve")
    ]
    assert "No scheduler is running" in site.dagu("push-back", *command, "--input", "HINT=again").stderr
    site.scheduler()
    run = Watched(site, "outer", "r").waiting(2)
    assert site.log("inner", "the plan") == b"again\n"
    site.dagu("reject", *command, "--reason", "no")
    assert "already answered" in site.dagu("approve", *command, exits=1).stderr
    assert run.ended().state == "rejected"


def test_a_waiting_run_outlives_every_process_and_goes_on_elsewhere_with_all_that_it_had(any_site):
    site = any_site
    site.write(
        "job",
        """
        worker_selector: {far: true}
        artifacts: {enabled: true}
        secrets: [{name: TOKEN, provider: env, key: THE_TOKEN}]
        steps:
          - id: build
            run: |
              echo built > app; echo lost > scratch; echo report > "$DAG_RUN_ARTIFACTS_DIR/before"
              echo "key-$TOKEN"
            output: KEY
            checkpoint: app
            approval: {prompt: "Use ${env.TOKEN}?"}
          - id: ship
            depends: build
            run: |
              test "$KEY" = "key-$TOKEN"
              ls; cat app "$DAG_RUN_ARTIFACTS_DIR/before"; touch "$DAG_RUN_ARTIFACTS_DIR/after"
        """,
    )

    def services(name):
        flags = ("--worker.labels=far=true", f"--worker.id={name}")
        worker = site.worker(*flags, env={"THE_TOKEN": "s3cr3t-value"}, connect=False)
        return site.coordinator("--scheduler.lock-stale-threshold=3s"), worker

    coordinator, worker = services("first")
    run = Watched(site, "job", site.enqueue("job")).waiting()
    assert site.workers()["first"].running == 0
    coordinator.kill()
    worker.kill()
    wait_for(lambda: not processes_under(site.root))
    assert "s3cr3t" not in site.dagu("status", "job", "--format", "json").stdout
    run.approve()
    services("second")
    ran = run.ended()
    assert (ran.out("ship"), [each.worker_id for each in ran.attempts]) == (
        "app\nbuilt\nreport\n",
        ["first", "second"],
    )
    assert set(site.artifacts("job")) == {"before", "after"}
