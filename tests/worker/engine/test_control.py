"""Order, preconditions, `continue_on`, repeats, handlers and deadlines."""

import pytest

from tests.support.waiting import wait_for

HANDLERS = "handler_on:" + "".join(
    f"\n  {event}: {{run: 'echo {event} $DAG_RUN_STATUS >> $HERE/seen'}}"
    for event in ("init", "success", "failure", "abort", "exit")
)
MEET = "touch $HERE/{}; until test -e $HERE/{}; do sleep 0.02; done"  # Ends only if both run at once.


def test_current_steps_start_together_and_classic_ones_in_turn(run):
    assert (
        run(f"steps: [{{run: '{MEET.format('a', 'b')}'}}, {{run: '{MEET.format('b', 'a')}'}}]").state
        == "succeeded"
    )
    run("steps: [{command: sleep 0.1; echo 1 >> $HERE/seen}, {command: echo 2 >> $HERE/seen}]")
    assert run.lines("seen") == ["1", "2"]


def test_a_nested_group_runs_together_between_its_neighbours(run):
    ran = run(f"""
        type: chain
        steps:
          - run: touch $HERE/first
          - - run: test -e $HERE/first; {MEET.format("a", "b")}
            - run: {MEET.format("b", "a")}; sleep 0.1; touch $HERE/slow
          - run: test -e $HERE/slow
        """)
    assert ran.state == "succeeded"


def test_max_active_steps_keeps_steps_from_overlapping(run):
    alone = "- run: mkdir lock; sleep 0.03; rmdir lock\n"
    assert run(f"max_active_steps: 1\nsteps:\n{alone * 4}").state == "succeeded"


def test_a_failure_blocks_what_depends_on_it_and_nothing_else(anywhere):
    ran = anywhere("""
        steps:
          - {id: bad, run: exit 2}
          - {id: next, depends: bad, run: 'true', continue_on: failed}
          - {id: last, depends: next, run: 'true'}
          - {id: apart, run: sleep 0.1}
        """)
    assert ran.steps == {"bad": "failed", "next": "aborted", "last": "aborted", "apart": "succeeded"}
    assert (ran.state, ran.error) == ("failed", 'step "bad" failed: exit status 2')


@pytest.mark.parametrize(
    ("condition", "state"),
    [
        ("'true'", "succeeded"),
        ("'echo noise; echo noise >&2; false'", "skipped"),
        ("no-such-command", "skipped"),
        ("'false; true'", "succeeded"),
        (
            """'test "$(echo $OWN)" = "${env.OWN}" -a $DAG_RUN_STEP_NAME = s -a ${PWD##*/} = sub'""",
            "succeeded",
        ),
        ("{condition: 'false', negate: true}", "succeeded"),
        ("{condition: $OWN, expected: mine, negate: true}", "skipped"),
        ("{condition: $OWN, expected: Mine}", "skipped"),
        ("{condition: $OWN, expected: $OWN}", "skipped"),
        ("{condition: $OWN, expected: 're:(?i)^M'}", "succeeded"),
        ('{condition: "a\\nb", expected: b}', "succeeded"),
        ("{condition: '$(echo x) `echo x`', expected: '$(echo x) `echo x`'}", "succeeded"),
        ("{condition: '[ 1 = 1 ]', expected: 'true'}", "succeeded"),
        ("{condition: 'test 1 = 2', expected: 'true'}", "skipped"),
        ("{condition: 'test 1 = 2', expected: 'false'}", "succeeded"),
        ("{eval: '$(echo $OWN)-`basename $PWD`', expected: mine-sub}", "succeeded"),
        ("{eval: $HOST_ONLY, expected: from the host}", "succeeded"),
        ("{eval: $(true), expected: 're:^$'}", "succeeded"),
        ("{eval: $(false), expected: x, negate: true}", "failed"),
        ("'true', 'false'", "skipped"),
    ],
)
def test_a_steps_preconditions_decide_whether_it_runs(run, condition, state):
    ran = run(
        "steps: [{id: s, env: {OWN: mine}, working_dir: sub, run: echo ran, "
        f"preconditions: [{condition}]}}]"
    )
    assert (ran.steps["s"], ran.state) == (state, "failed" if state == "failed" else "succeeded")
    assert ran.out() + ran.out(stream="stderr") == ("ran\n" if state == "succeeded" else "")


def test_a_check_that_cannot_start_is_not_met(run):
    ran = run("steps: [{id: s, run: 'true', with: {shell: /missing}, preconditions: 'true'}]")
    assert ran.steps == {"s": "skipped"} and "cannot start /missing" in ran.step("s").error


def test_a_classic_condition_runs_its_backticks(run):
    assert (
        run("steps: [{command: echo ran, preconditions: [{condition: '`echo 1`', expected: '1'}]}]").out()
        == "ran\n"
    )


def test_a_classic_scripts_interpreter_does_not_run_its_conditions(run):
    ran = run("""
        steps:
          - command: python
            script: print(1)
            preconditions: ['test 1 = 1', {condition: '`echo x`', expected: x}]
            repeat_policy: {repeat: while, condition: test 1 = 1, limit: '`echo 2`'}
        """)
    assert ran.out() == "1\n1\n"


def test_preconditions_are_checked_once_for_all_tries_and_rounds(run):
    ran = run("""
        steps:
          - run: echo x; exit 1
            preconditions: echo checked >> $HERE/seen
            retry_policy: {limit: 1, interval_sec: 0}
            repeat_policy: {repeat: while, exit_code: [1], limit: 2}
        """)
    assert (ran.out(), run.lines("seen")) == ("x\n" * 4, ["checked"])


@pytest.mark.parametrize(("rule", "state"), [("failed", "skipped"), ("skipped", "succeeded")])
def test_a_skip_spreads_unless_it_is_allowed(run, rule, state):
    ran = run(
        f"steps: [{{id: a, run: 'true', preconditions: 'false', continue_on: {rule}}}, "
        "{id: b, depends: a, run: 'true'}]"
    )
    assert (ran.state, ran.steps["b"]) == ("succeeded", state)


@pytest.mark.parametrize(
    ("rule", "state"),
    [
        ("{failure: true}", "partially_succeeded"),
        ("{exit_code: [3]}", "partially_succeeded"),
        ("{exit_code: [4]}", "failed"),
        ("{output: [WARN]}", "partially_succeeded"),
        ("{output: ['re:^a W.*G$']}", "partially_succeeded"),
        ("{output: [hidden]}", "failed"),
        ("{exit_code: [3], mark_success: true}", "succeeded"),
        ("{exit_code: [4], mark_success: true}", "failed"),
    ],
)
def test_continue_on_forgives_the_failures_that_it_names(run, rule, state):
    ran = run(f"""
        steps:
          - {{id: a, run: echo a WARNING; echo hidden >&2; exit 3, continue_on: {rule}}}
          - {{id: b, depends: a, run: 'true'}}
        """)
    assert (ran.state, ran.steps["b"]) == (state, "aborted" if state == "failed" else "succeeded")


@pytest.mark.parametrize(
    ("last", "policy", "rounds", "state"),
    [
        ("true", "repeat: true, limit: $three", 3, "succeeded"),
        ("test $n -lt 2", "repeat: true", 2, "failed"),
        ("true", "repeat: while, condition: 'test $(wc -l < n) -lt 4'", 4, "succeeded"),
        ("true", "repeat: until, condition: $N, expected: '3'", 3, "succeeded"),
        ("test $n -ge 3", "repeat: until, exit_code: [0]", 3, "succeeded"),
        ("test $n -ge 2", "repeat: while, exit_code: [1]", 2, "succeeded"),
        ("false", "repeat: until, exit_code: [0], limit: 2, interval_sec: 0.01", 2, "failed"),
    ],
)
def test_a_step_repeats_as_its_policy_says(run, last, policy, rounds, state):
    ran = run(f"""
        params: three=3
        steps: [{{run: 'echo >> n; n=$(wc -l < n); echo $n; {last}', output: N, repeat_policy: {{{policy}}}}}]
        """)
    assert (ran.state, len(ran.out().split())) == (state, rounds)


@pytest.mark.parametrize(
    ("body", "state", "event"),
    [
        ("steps: [{run: 'true'}]", "succeeded", "success"),
        ("steps: [{run: 'false', continue_on: failed}]", "partially_succeeded", "success"),
        ("steps: [{run: 'false'}]", "failed", "failure"),
    ],
)
def test_handlers_run_around_the_steps_and_see_the_outcome(anywhere, body, state, event):
    assert anywhere(f"{body}\n{HANDLERS}").state == state
    assert anywhere.lines("seen") == ["init running", f"{event} {state}", f"exit {state}"]


@pytest.mark.parametrize(
    ("head", "state", "event"),
    [
        ("preconditions: 'false'", "aborted", "abort"),
        ("preconditions: [{eval: $(false), expected: x}]", "failed", "failure"),
        ("preconditions: exec sleep 60\ntimeout_sec: 0.1", "failed", "failure"),
        ("delay_sec: 60\ntimeout_sec: 0.1", "failed", "failure"),
    ],
)
def test_a_run_that_ends_before_its_steps_runs_no_init_handler(run, head, state, event):
    ran = run(f"{head}\nsteps: [{{id: s, run: 'true'}}]\n{HANDLERS}")
    assert (ran.state, ran.steps["s"]) == (state, "not_started")
    assert run.lines("seen") == [f"{event} {state}", f"exit {state}"]


@pytest.mark.parametrize(
    ("event", "state", "step"), [("init", "aborted", "not_started"), ("success", "failed", "succeeded")]
)
def test_a_failed_handler_spoils_the_run_and_the_exit_handler_still_runs(run, event, state, step):
    ran = run(
        f"steps: [{{id: s, run: 'true'}}]\nhandler_on: {{{event}: {{run: exit 1}}, exit: {{run: 'true'}}}}"
    )
    assert (ran.state, ran.steps["s"], ran.steps["onExit"]) == (state, step, "succeeded")


def test_a_handler_sees_the_output_variables_of_the_steps(run):
    ran = run("steps: [{run: echo x, output: V}]\nhandler_on: {exit: {run: 'echo $V ${context.run.status}'}}")
    assert ran.out("onExit") == "x succeeded\n"


def test_a_runs_deadline_fails_its_steps_and_leaves_the_handlers_their_own_time(anywhere):
    ran = anywhere("""
        timeout_sec: 0.5
        steps: [{id: a, run: exec sleep 60}, {id: b, run: exec sleep 60}, {id: c, depends: a, run: 'true'}]
        handler_on: {failure: {run: 'true'}}
        """)
    assert ran.steps == {"a": "failed", "b": "failed", "c": "not_started", "onFailure": "succeeded"}
    assert ran.error == "the run timed out after 0.5s"


def test_a_stop_during_a_precondition_aborts_instead_of_skipping(run):
    started = run.start(
        f"steps: [{{id: s, run: 'true', preconditions: 'echo >> $HERE/up; exec sleep 60'}}]\n{HANDLERS}"
    )
    wait_for(lambda: run.lines("up"))
    assert run.stop(*started).steps["s"] == "aborted"
    assert run.lines("seen") == ["init running", "abort aborted", "exit aborted"]


@pytest.mark.parametrize(
    "keys", ["preconditions: [sleep 600]", "repeat_policy: {repeat: while, condition: sleep 600}"]
)
def test_a_steps_timeout_covers_its_conditions(run, keys):
    assert "timed out after 0.3s" in run(f"steps: [{{run: 'true', timeout_sec: 0.3, {keys}}}]").error
