"""What handlers are told of a failure, and the log tails in a status."""

import json

import pytest

from dagu_common.protocol.status import all_steps
from dagu_common.workflow.notices import notices_of
from dagu_worker.engine.log_tails import MAX_TAIL_BYTES, last_lines
from tests.support.loading import load
from tests.support.waiting import wait_for

FIELDS = ("step_name", "exit_code", "error", "log_tail", "run_error")
REPORT = json.dumps(
    {"action": "log.write", "with": {"message": "|".join(f"${{context.failure.{each}}}" for each in FIELDS)}}
)
HANDLERS = f"handler_on: {{failure: {REPORT}, abort: {REPORT}, exit: {REPORT}}}\n"


def told(ran, handler="onExit"):
    return ran.out(handler).removesuffix("\n").split("|")


def test_a_handler_gets_the_failed_step_as_text_with_secrets_masked(anywhere):
    ran = anywhere(
        r"""
        secrets: [{name: TOKEN, provider: env, key: HOST_SECRET}]
        handler_on:
          failure:
            run: |
              printf '%s|' "$DAG_FAILED_STEP_NAME" "$DAG_FAILED_STEP_EXIT_CODE" "$DAG_FAILED_STEP_ERROR"
              printf '%s|' "$DAG_RUN_ERROR" "$DAG_FAILED_STEP_LOG_TAIL" "${context.failure.log_tail}"
        steps:
          - {id: forgiven, run: exit 9, continue_on: {failure: true}}
          - id: load
            depends: forgiven
            run: |
              echo unwanted
              printf '%s\n$(echo run) \377\0\n' "$TOKEN" >&2
              exit 3
        """
    )
    tail = "*******\n$(echo run) ?"
    assert ran.out("onFailure") == f'load|3|exit status 3|step "load" failed: exit status 3|{tail}|{tail}|'
    assert ran.step("load").log_tail == tail


def test_five_steps_keep_a_tail_and_the_one_that_failed_the_run_is_among_them(run):
    forgiven = "- {run: echo minor; false, continue_on: {failure: true}}\n" * 7
    ran = run(f"{HANDLERS}type: chain\nsteps:\n{forgiven}- {{id: last, run: seq 100000; false}}")
    assert sum(bool(step.log_tail) for step in all_steps(ran.found.status)) == 5
    name, _, _, tail, _ = told(ran)
    assert (name, tail.split()) == ("last", [str(number) for number in range(99660, 100001)])


def test_a_foreach_has_the_tail_of_its_failed_body_step(run):
    body = "{id: try, run: 'echo item ${foreach.item}; test ${foreach.item} = a'}"
    ran = run(f"{HANDLERS}steps: [{{id: each, foreach: {{items: [a, b], steps: [{body}]}}}}]")
    assert told(ran)[::3] == ["each", "item b"]


def test_a_step_that_the_runs_timeout_cuts_off_is_named(run):
    ran = run(f"{HANDLERS}timeout_sec: 1\nsteps: [{{id: slow, run: echo waiting; sleep 100}}]")
    assert told(ran) == ["slow", "", ran.error, "waiting", "the run timed out after 1s"]


def test_a_run_that_fails_with_no_failed_step_gives_its_own_error(run):
    ran = run(f"{HANDLERS}secrets: [{{name: A, provider: env, key: UNSET}}]\nsteps: [echo]")
    error = "secret A: the variable UNSET is not set"
    assert told(ran, "onFailure") == ["", "", error, "", error]


def test_everything_is_empty_when_every_failure_was_forgiven(run):
    ran = run(f"{HANDLERS}steps: [{{run: echo no; false, continue_on: {{failure: true}}}}]")
    assert told(ran) == [""] * 5


@pytest.mark.parametrize(("event", "name"), [("init", "onInit"), ("success", "onSuccess")])
def test_a_handler_that_spoils_the_run_is_named(run, event, name):
    ran = run(f"handler_on: {{{event}: {{run: echo why; exit 4}}, exit: {REPORT}}}\nsteps: [echo]")
    assert told(ran)[:4] == [name, "4", "exit status 4", "why"]


def test_a_stopped_run_names_the_step_that_had_failed(run):
    dag, run_id = run.start(f"{HANDLERS}steps: [{{id: bad, run: echo why; exit 2}}, {{run: sleep 100}}]")
    wait_for(lambda: any(step.log_tail for step in run.site.run(dag, run_id).status.steps))
    assert told(run.stop(dag, run_id), "onAbort")[:4] == ["bad", "2", "exit status 2", "why"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("first", "expected"),
    [("exit 2", ["first", "2", "why"]), ("true", ["slow", "", ""])],
    ids=["a step had failed", "none had"],
)
def test_handlers_on_another_worker_are_told_the_same(site, first, expected):
    steps = f"[{{id: slow, run: sleep 100}}, {{id: first, run: echo why; {first}}}]"
    site.write("job", f"{HANDLERS}worker_selector: {{far: true}}\nsteps: {steps}")
    site.coordinator("--coordinator.stale-threshold=3s")
    doomed = site.worker("--worker.labels=far=true")
    site.enqueue("job", "r")
    wait_for(lambda: any(step.finished_at for step in site.run("job", "r").status.steps))
    site.worker("--worker.labels=far=true")
    doomed.kill()
    found = site.finished("job", "r")
    assert len({each.worker_id for each in found.attempts}) == 2
    name, code, _, tail, error = site.log("job", "onFailure", "r", attempt=2).decode().strip().split("|")
    assert ([name, code, tail], error) == (expected, found.attempts[0].error)


@pytest.mark.parametrize("text", ["é" * 5000, "a\n" + "€" * 5000, "line\n" * 5000, "\udcff" * 5000])
def test_a_tail_is_valid_unicode_within_the_limit(text):
    assert MAX_TAIL_BYTES - 5 <= len(last_lines(text).encode()) <= MAX_TAIL_BYTES


def test_validation_points_out_a_reference_outside_a_handler_and_the_file_needs_a_feature():
    dag = load(f"{HANDLERS}steps: [{{run: 'echo ${{context.failure.error}}'}}]")
    assert [(each.field, each.defect) for each in notices_of(dag)] == [("steps[0].run", True)]
    assert dag.needs_ == ("failure_details",)
