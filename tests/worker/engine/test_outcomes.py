"""Success is reported only for what succeeded, and what is ignored is named."""

import pytest

HANDLERS = """
handler_on:
  success: {run: echo success >> $HERE/handlers}
  exit: {run: echo exit >> $HERE/handlers}
"""


@pytest.mark.parametrize(
    "first", ["run: test -e $HERE/mended", "run: 'true', preconditions: test -e $HERE/mended"]
)
def test_retrying_one_step_announces_no_success_while_others_have_not_run(run, first):
    ran = run(f"{HANDLERS}steps: [{{id: a, {first}}}, {{id: b, depends: a, run: 'true'}}]")
    (run.here / "mended").touch()
    (run.here / "handlers").unlink()
    again = ran.retry("a")
    assert (again.state, again.found.attempt.completed) == ("partially_succeeded", False)
    assert run.lines("handlers") == ["exit"]
    assert again.retry("b").found.attempt.completed
    assert run.lines("handlers") == ["exit", "success", "exit"]


@pytest.mark.parametrize(
    ("value", "expected", "state"),
    [
        ("5", "num:>=1", "succeeded"),
        ("5", "num:>10", "skipped"),
        ("0.10", "num: == .1", "succeeded"),
        ("-1e3", "num:<${LIMIT}", "succeeded"),
        ("3", "num:!=3", "skipped"),
        ("9007199254740993", "num:<=9007199254740992", "skipped"),
        ("many", "num:>1", "failed"),
        ("", "num:<1", "failed"),
    ],
)
def test_num_compares_numbers_and_fails_on_anything_else(run, value, expected, state):
    condition = f"{{condition: '${{V}}', expected: '{expected}'}}"
    ran = run(f"steps: [{{id: s, run: 'true', preconditions: [{condition}]}}]", V=value, LIMIT="0")
    assert ran.steps["s"] == state


def test_repeat_true_ends_at_the_first_failure_even_if_that_is_forgiven(run):
    ran = run("""
        steps:
          - run: echo >> $HERE/turns; test $(wc -l < $HERE/turns) -lt 3
            repeat_policy: {repeat: true, limit: 8}
            continue_on: failed
    """)
    assert (ran.state, len(run.lines("turns"))) == ("partially_succeeded", 3)


def test_a_parameter_that_is_misspelt_or_overridden_is_named_on_the_run(anywhere):
    ran = anywhere("params: region=eu day=1\nenv: {day: '9'}\nsteps: [{run: 'true'}]", regoin="us", day="2")
    assert list(ran.found.status.warnings) == [
        'the parameter "regoin" is not declared; did you mean "region"?',
        'the parameter "day" is overridden by a variable of that name, as from "env"',
    ]


def test_a_parameter_outranks_base_yaml(site):
    site.configure("env: {A: base, B: base}", "base.yaml")
    site.write("job", "steps: [{run: echo $A $B}]")
    assert site.dagu("start", "job", "A=given").stdout == "given base\n"


def test_a_handler_hands_its_output_on(run):
    ran = run("""
        handler_on:
          init: {run: echo first, output: A}
          success: {run: echo $A second, output: B}
          exit: {run: echo $B third}
        steps: [{run: echo $A}]
    """)
    assert (ran.out(), ran.out("onExit")) == ("first\n", "first second third\n")
