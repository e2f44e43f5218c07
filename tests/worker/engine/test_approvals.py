"""Approvals and human tasks, from the question to the end of the run."""

import getpass
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from dagu_common.errors import ConflictError, InvalidError
from tests.support.answering import Watched
from tests.support.servers import MailServer
from tests.support.waiting import wait_for

GATED = """
    handler_on:
      failure: {run: echo failure >> $HERE/ran}
      abort: {run: echo abort >> $HERE/ran}
      exit: {run: echo "exit $DAG_RUN_STATUS" >> $HERE/ran}
    steps:
      - {id: plan, run: echo plan >> $HERE/ran, approval: {}}
      - {id: apply, run: echo apply >> $HERE/ran, depends: plan}
"""
HOSTILE = "$(touch $HERE/hit); `touch $HERE/hit` \"'\n${HOME}"


def test_an_approved_run_goes_on_with_its_outputs_and_inputs_as_text(anywhere):
    run = Watched.start(
        anywhere,
        """
        steps:
          - id: plan
            run: echo plan >> $HERE/ran; echo v1
            output: VERSION
            approval: {prompt: "Ship ${context.dag.name}?", input: [NOTE, WHEN], required: [NOTE]}
          - {id: other, run: echo other >> $HERE/ran}
          - {id: apply, depends: plan, run: 'printf "%s|%s" "$VERSION" "$NOTE"'}
        """,
    ).waiting()
    assert run.steps == {"plan": "waiting", "other": "succeeded", "apply": "not_started"}
    assert run.found.waiting == 'step "plan" waits for approval'
    with pytest.raises(InvalidError, match="required input is missing: NOTE"):
        run.approve(WHEN="now")
    with pytest.raises(InvalidError, match='takes no input "PATH"'):
        run.approve(NOTE="x", PATH="/tmp")
    with pytest.raises(InvalidError, match="NUL"):
        run.approve(NOTE="a\0b")
    with pytest.raises(InvalidError, match="maximum size"):
        run.approve(NOTE="x" * 40_000)
    note = HOSTILE.replace("$HERE", str(anywhere.here))
    assert run.approve(NOTE=note).resumed
    ran = run.ended()
    assert (ran.state, ran.out("apply")) == ("succeeded", f"v1|{note}")
    assert (sorted(anywhere.lines("ran")), ran.out("plan")) == (["other", "plan"], "v1\n")
    assert not (anywhere.here / "hit").exists()
    assert ran.found.questions[0].answer.by == getpass.getuser()
    assert run.events("run.waiting") == [f'{run.dag} waits for the approval of step "plan": Ship {run.dag}?']


@pytest.mark.parametrize("key", ["run", "command"])
def test_an_undeclared_input_sets_only_a_variable_that_the_file_reads_and_has_not_set(run, key):
    watched = Watched.start(
        run,
        f"""
        env: [TARGET: staging]
        steps:
          - {{name: plan, {key}: "true", approval: {{}}}}
          - {{name: read, depends: plan, {key}: 'echo "$NOTE" "$TARGET" "$PATH"'}}
          - {{name: all, depends: plan, {key}: env}}
        """,
    ).waiting()
    watched.approve(NOTE="`id` $(id)", TARGET="given", PATH="/given", LD_PRELOAD="given", DAG_RUN_ID="given")
    ran = watched.ended()
    assert ran.out("read").startswith("`id` $(id) staging /")
    assert "given" not in ran.out("read") + ran.out("all")


def test_a_rejection_ends_the_run_whatever_its_policies_and_only_a_whole_retry_asks_again(run):
    keys = "retry_policy: {limit: 2, interval_sec: 1}\n    defaults: {continue_on: {failure: true}}"
    watched = Watched.start(run, f"    {keys}{GATED}").waiting()
    watched.reject(reason="not on a Friday")
    ran = watched.ended()
    assert (ran.state, ran.steps["plan"], ran.steps["apply"]) == ("rejected", "rejected", "aborted")
    assert ran.error == f'step "plan": rejected by {getpass.getuser()}: not on a Friday'
    assert run.lines("ran") == ["plan", "failure", "exit rejected"]
    with pytest.raises(ConflictError, match="retry the whole run"):
        watched.retry("apply")
    watched.retry().waiting(3).approve()
    assert watched.ended().state == "succeeded"
    assert run.lines("ran")[3:] == ["plan", "apply", "exit succeeded"]


@pytest.mark.long
def test_a_push_back_rewinds_and_tells_each_step_that_runs_again(run):
    watched = Watched.start(
        run,
        """
        steps:
          - {id: fetch, run: echo fetch >> $HERE/ran}
          - {id: draft, depends: fetch, run: 'echo "draft $DAG_PUSHBACK_ITERATION $HINT" >> $HERE/ran'}
          - id: review
            depends: draft
            run: echo "$DAG_PUSHBACK"
            approval: {input: [HINT], rewind_to: draft}
          - {id: publish, depends: review, run: 'echo "publish $HINT" >> $HERE/ran'}
        """,
    ).waiting()
    watched.push_back(HINT="shorter")
    assert watched.waiting(2).push_back(HINT="longer").push_backs == 2
    watched.waiting(3).approve(HINT="final")
    told = json.loads(watched.ended().out("review"))
    assert run.lines("ran") == ["fetch", "draft  ", "draft 1 shorter", "draft 2 longer", "publish final"]
    assert (told["iteration"], [each["inputs"]["HINT"] for each in told["history"]]) == (
        2,
        ["shorter", "longer"],
    )
    watched.retry().waiting(5).approve()
    assert watched.ended().state == "succeeded"
    assert run.lines("ran")[5:] == ["fetch", "draft  ", "publish "], "a run from nothing has no push-backs"


def test_a_completed_task_waits_for_the_others_and_its_form_becomes_outputs(run):
    watched = Watched.start(
        run,
        """
        steps:
          - id: size
            action: human.task
            with:
              prompt: How many?
              form: {type: object, properties: {count: {type: integer}, loud: {default: true}}}
          - {id: confirm, action: human.task, with: {prompt: Sure?}}
          - id: go
            depends: [size, confirm]
            run: echo ${steps.size.outputs.count} ${steps.size.outputs.loud}
        """,
    ).waiting()
    with pytest.raises(InvalidError, match="name one of the steps"):
        watched.complete()
    with pytest.raises(InvalidError, match="is a human task"):
        watched.approve("size")
    assert not watched.complete("size", count=3).resumed
    assert watched.steps == {"size": "succeeded", "confirm": "waiting", "go": "not_started"}
    assert watched.complete("confirm").resumed
    ran = watched.ended()
    assert (ran.out("go"), len(ran.attempts)) == ("3 true\n", 2)


def test_of_many_answers_at_once_one_wins_and_the_others_are_told(run):
    watched = Watched.start(run, GATED).waiting()
    with ThreadPoolExecutor(6) as pool:
        tries = [pool.submit(answer, "plan") for answer in (watched.approve, watched.reject) * 3]
    losers = [str(each.exception()) for each in tries if each.exception()]
    won = "rejected" if [each.exception() for each in tries].index(None) % 2 else "approved"
    assert len(losers) == 5
    assert all("already answered" in each and f"{won} by" in each for each in losers)
    assert (len(watched.ended().attempts), run.lines("ran").count("apply")) == (2, won == "approved")


@pytest.mark.long
def test_a_stop_runs_the_handlers_and_a_retry_asks_again_without_running_the_step(anywhere):
    run = Watched.start(anywhere, GATED).waiting()
    with pytest.raises(ConflictError, match="still waiting"):
        run.retry()
    ran = run.stop()
    assert (ran.state, ran.steps["plan"], run.open_questions()) == ("aborted", "aborted", [])
    assert anywhere.lines("ran") == ["plan", "abort", "exit aborted"]
    with pytest.raises(ConflictError, match="not waiting"):
        run.approve("plan")
    with pytest.raises(ConflictError, match="retry the whole run"):
        run.retry("apply")
    run.retry().waiting(3).approve()
    assert run.ended().state == "succeeded"
    assert anywhere.lines("ran")[3:] == ["apply", "exit succeeded"]


@pytest.mark.long
def test_a_timeout_fails_the_step_which_a_retry_of_the_next_cannot_get_around(run):
    watched = Watched.start(
        run,
        """
        steps:
          - {id: strict, run: "true", approval: {timeout: 50ms}}
          - {id: guarded, depends: strict, run: "true"}
          - {id: lax, action: human.task, with: {prompt: Any?, timeout: 50ms}, continue_on: {failure: true}}
        """,
    )
    ran = watched.ended()
    assert (ran.state, ran.error) == ("failed", 'step "strict" failed: nobody answered within 50ms')
    with pytest.raises(ConflictError, match="timed out"):
        watched.approve("strict")
    with pytest.raises(ConflictError, match="retry the whole run"):
        watched.retry("guarded")


@pytest.mark.long
@pytest.mark.parametrize(
    ("more", "state"), [("", "partially_succeeded"), (", mark_success: true", "succeeded")]
)
def test_continue_on_forgives_a_timeout(run, more, state):
    ran = run(f"""
        steps:
          - {{id: ask, run: "true", approval: {{timeout: 50ms}}, continue_on: {{failure: true{more}}}}}
          - {{id: next, depends: ask, run: "true"}}
    """)
    assert (ran.state, ran.steps["next"]) == (state, "succeeded")


@pytest.mark.long
def test_an_answer_is_acted_on_while_another_branch_still_runs(anywhere):
    run = Watched.start(
        anywhere,
        """
        steps:
          - {id: slow, run: "until [ -e $HERE/applied ]; do sleep 0.05; done"}
          - {id: plan, run: "true", approval: {}}
          - {id: apply, depends: plan, run: touch $HERE/applied}
        """,
    )
    assert not run.askers()[0].approve().resumed
    ran = run.ended()
    assert (ran.state, len(ran.attempts)) == ("succeeded", 1)


@pytest.mark.long
def test_a_waiting_step_leaves_its_place_under_max_active_steps_and_each_approval_resumes_at_once(run):
    watched = Watched.start(
        run,
        """
        max_active_steps: 1
        steps:
          - {id: a, run: "true", approval: {}}
          - {id: b, run: "true", approval: {}}
          - {id: c, run: "true"}
          - {id: after_b, depends: b, run: "true"}
        """,
    ).waiting()
    assert list(watched.steps.values()) == ["waiting", "waiting", "succeeded", "not_started"]
    watched.approve("b")
    assert list(watched.waiting(2).steps.values()) == ["waiting", "succeeded", "succeeded", "succeeded"]
    watched.approve("a")
    assert (watched.ended().state, len(watched.events("run.waiting"))) == ("succeeded", 2)


@pytest.mark.long
def test_a_failure_in_another_branch_fails_the_run_and_its_retry_asks_again(run):
    watched = Watched.start(
        run,
        """
        steps:
          - {id: plan, run: echo plan >> $HERE/ran, approval: {}}
          - {id: flaky, run: test -e $HERE/mended}
        """,
    )
    assert (watched.ended().state, watched.open_questions()) == ("failed", [])
    (run.here / "mended").touch()
    watched.retry().waiting(2).approve()
    assert (watched.ended().state, run.lines("ran")) == ("succeeded", ["plan"])


@pytest.mark.long
def test_an_automatic_retry_keeps_an_approval(run):
    watched = Watched.start(
        run,
        """
        retry_policy: {limit: 1, interval_sec: 1}
        steps:
          - {id: plan, run: "true", approval: {input: [NOTE]}}
          - {id: apply, depends: plan, run: 'test ${context.attempt.id} = 3 && echo "$NOTE"'}
        """,
    ).waiting()
    watched.approve(NOTE="kept")
    ran = watched.ended()
    assert (ran.out("apply"), [each.cause for each in ran.attempts]) == (
        "kept\n",
        ["first", "continued", "automatic"],
    )


@pytest.mark.long
def test_a_step_that_is_retried_alone_asks_again(run):
    watched = Watched.start(run, GATED).waiting()
    watched.approve()
    watched.ended()
    watched.retry("plan").waiting(3).approve()
    assert watched.ended().state == "succeeded"
    assert [each for each in run.lines("ran") if each in ("plan", "apply")] == ["plan", "apply", "plan"]


@pytest.mark.long
def test_the_wait_handler_and_mail_tell_of_each_question_once_and_only_init_runs_again(run):
    with MailServer() as server:
        watched = Watched.start(
            run,
            f"""
            {server.settings}
            mail_on: {{wait: true}}
            wait_mail: {{from: dagu@mail.test, to: [approvers@mail.test], prefix: "[ASK]"}}
            preconditions: [{{condition: echo checked >> $HERE/ran}}]
            handler_on:
              init: {{run: echo init >> $HERE/ran}}
              wait: {{run: 'echo "$DAG_RUN_STATUS $DAG_WAITING_STEPS" >> $HERE/ran'}}
            steps:
              - {{id: a, run: "true", approval: {{}}}}
              - {{id: b, run: "true", approval: {{}}}}
            """,
        ).waiting()
        watched.approve("a")
        watched.waiting(2).stop()
        assert run.lines("ran") == ["checked", "init", "waiting a,b", "init"]
        assert [(each.recipients, each.message["Subject"]) for each in server.received] == [
            (["approvers@mail.test"], f"[ASK] {watched.dag} (waiting)")
        ]
        watched.retry().waiting(3).stop()
    assert run.lines("ran")[4:] == ["checked", "init", "waiting b"]


@pytest.mark.long
def test_a_stop_during_the_wait_handler_ends_the_run(run):
    text = GATED.replace("handler_on:", "handler_on:\n      wait: {run: touch $HERE/told; sleep 600}")
    watched = Watched.start(run, text)
    wait_for((run.here / "told").exists)
    assert (watched.stop().state, run.lines("ran")) == ("aborted", ["plan", "abort", "exit aborted"])
