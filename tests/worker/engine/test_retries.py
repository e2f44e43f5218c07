"""Retries of a step, of every step through `defaults`, of a whole run, and by hand."""

from itertools import pairwise

import pytest

from dagu_common.backoff import Backoff
from tests.support.retrying import retry_run
from tests.support.runner import Runner
from tests.support.waiting import wait_for

TWICE = "echo x >> $HERE/tries; test $(wc -l < $HERE/tries) -gt 2"  # Succeeds the third time.
ONCE = "mkdir $HERE/once 2>/dev/null && exit 1 || true"


@pytest.mark.parametrize(
    ("waits", "delays"),
    [
        (Backoff(2, 2, 30), [2, 4, 8, 16, 30]),
        (Backoff(60, 2, 900), [60, 120, 240, 480, 900]),
        (Backoff(4, 1.5), [4, 6, 9, 13.5, 20.25]),
        (Backoff(5), [5] * 5),
    ],
)
def test_a_delay_grows_from_the_interval_up_to_the_cap(waits, delays):
    assert [waits.delay(done) for done in range(5)] == delays


def test_a_delay_too_large_for_a_float_is_the_cap():
    assert (Backoff(1, 2, 30).delay(10**6), Backoff(0, 2).delay(10**6)) == (30, 0)


def test_a_step_is_retried_within_one_attempt_and_keeps_every_try_in_its_log(anywhere):
    ran = anywhere(
        f"steps: [{{id: s, run: 'echo try; {TWICE}', retry_policy: {{limit: 5, interval_sec: 0}}}}]"
    )
    assert (ran.state, len(ran.attempts), ran.step("s").retries) == ("succeeded", 1, 2)
    assert (ran.out(), ran.step("s").error) == ("try\n" * 3, "")


@pytest.mark.parametrize(
    ("policy", "tries"),
    [
        ("limit: 3", 4),
        ("limit: 0", 1),
        ("limit: 2, exit_code: [22, 28]", 3),
        ("limit: 2, exit_code: [1]", 1),
        ("limit: '2'", 3),
        ("limit: '${params.n}'", 3),
        ("limit: $n", 3),
    ],
)
def test_the_limit_and_the_exit_codes_decide_how_often_a_step_runs(run, policy, tries):
    ran = run(
        f"params: n=2\nsteps: [{{id: s, run: echo x; exit 28, retry_policy: {{{policy}, interval_sec: 0}}}}]"
    )
    assert (ran.state, ran.out(), ran.step("s").exit_code) == ("failed", "x\n" * tries, 28)


@pytest.mark.parametrize("policy", ["limit: $n, interval_sec: 0", "limit: 1, interval_sec: $n"])
def test_a_retry_number_that_resolves_to_other_text_fails_the_step_before_it_runs(run, policy):
    ran = run(f"params: n=many\nsteps: [{{run: echo ran, retry_policy: {{{policy}}}}}]")
    assert (ran.state, ran.out()) == ("failed", "")
    assert '"$n" is "many"' in ran.error


def test_each_wait_between_tries_is_at_least_its_backoff(run):
    ran = run("""
        steps:
          - run: date +%s.%N; exit 1
            retry_policy: {limit: 3, interval_sec: 0.05, backoff: true, max_interval_sec: 0.15}
        """)
    gaps = [b - a for a, b in pairwise(map(float, ran.out().split()))]
    assert all(gap >= least for gap, least in zip(gaps, (0.05, 0.1, 0.15), strict=True))


def test_a_step_that_waits_for_its_retry_shows_that_and_can_be_stopped(anywhere):
    started = anywhere.start("steps: [{id: s, run: exit 3, retry_policy: {limit: 1, interval_sec: 600}}]")
    wait_for(lambda: any(step.error == "exit status 3" for step in anywhere.site.run(*started).status.steps))
    assert anywhere.stop(*started).steps == {"s": "aborted"}


def test_continue_on_is_judged_after_the_retries(run):
    ran = run("""
        steps:
          - {id: s, run: echo x; exit 1, retry_policy: {limit: 2, interval_sec: 0}, continue_on: failed}
          - {id: after, depends: s, run: 'true'}
        """)
    assert (ran.state, ran.out("s"), ran.steps["after"]) == ("partially_succeeded", "x\n" * 3, "succeeded")


def test_a_timed_out_try_is_retried_with_a_new_deadline(run):
    ran = run(
        "steps: [{id: s, run: exec sleep 60, timeout_sec: 0.1, retry_policy: {limit: 1, interval_sec: 0}}]"
    )
    assert (ran.step("s").retries, ran.step("s").exit_code) == (1, 124)


def test_defaults_reach_steps_and_handlers_and_a_steps_own_policy_replaces_them_whole(anywhere):
    ran = anywhere("""
        defaults: {retry_policy: {limit: 2, interval_sec: 0, exit_code: [28]}}
        steps:
          - {id: inherits, run: exit 28}
          - {id: other_code, run: exit 9}
          - {id: own, run: exit 9, retry_policy: {limit: 1, interval_sec: 0}}
          - {id: never, run: exit 28, retry_policy: {limit: 0, interval_sec: 0}}
        handler_on: {failure: {run: exit 28}}
        """)
    retries = {name: ran.step(name).retries for name in ran.steps}
    assert retries == {"inherits": 2, "other_code": 0, "own": 1, "never": 0, "onFailure": 2}


def test_a_failed_run_gets_further_attempts_that_resume_it(anywhere):
    ran = anywhere(f"""
        retry_policy: {{limit: '5', interval_sec: 0.05}}
        steps:
          - id: first
            run: echo x >> $HERE/first; echo tag=v1 >> "$DAGU_OUTPUT_FILE"; echo kept
            output: WORD
            outputs: [{{name: tag}}]
          - id: flaky
            depends: first
            run: echo "$WORD ${{steps.first.outputs.tag}} ${{attempt.id}}"; {TWICE}
        """)
    assert [(each.number, each.state) for each in ran.attempts] == [
        (1, "failed"),
        (2, "failed"),
        (3, "succeeded"),
    ]
    assert [ran.out("flaky", attempt=n) for n in (1, 2, 3)] == [f"kept v1 {n}\n" for n in (1, 2, 3)]
    assert (anywhere.lines("first"), ran.out("first")) == (["x"], "kept\n")
    assert len(anywhere.site.runs(ran.dag)) == 1


def test_the_budget_ends_and_only_then_does_the_failure_handler_run(anywhere):
    ran = anywhere("""
        retry_policy: {limit: 2, interval_sec: 0.05, backoff: true}
        defaults: {retry_policy: {limit: 1, interval_sec: 0}}
        steps: [{run: echo step >> $HERE/seen; exit 1}]
        handler_on: {failure: {run: echo failure >> $HERE/seen}, exit: {run: echo exit >> $HERE/seen}}
        """)
    assert anywhere.lines("seen") == ["step", "step", "exit"] * 2 + ["step", "step", "failure", "exit"]
    gaps = [later.started_at - earlier.finished_at for earlier, later in pairwise(ran.attempts)]
    assert gaps[0] >= 50 and gaps[1] >= 100


def waiting_for_retry(run, dag, run_id, number):
    def waiting():
        attempt = run.site.run(dag, run_id).attempt
        return attempt.number == number and attempt.retry_at and attempt

    return wait_for(waiting)


@pytest.mark.parametrize(
    ("policy", "seconds"),
    [("", 60), (", interval_sec: '90'", 90), (", interval_sec: 9000", 3600), (", max_interval_sec: 45", 45)],
)
def test_a_run_retry_is_due_its_delay_after_the_failure(run, policy, seconds):
    started = run.start(f"retry_policy: {{limit: 1{policy}}}\nsteps: [{{run: exit 1}}]")
    attempt = waiting_for_retry(run, *started, 1)
    assert (attempt.state, attempt.retry_at - attempt.finished_at) == ("failed", seconds * 1000)
    assert len(run.stop(*started).attempts) == 1


def test_a_waiting_retry_does_not_make_the_dag_busy(run):
    dag, first = run.start(f"retry_policy: {{limit: 1}}\nsteps: [{{run: '{ONCE}'}}]")
    waiting_for_retry(run, dag, first, 1)
    assert run.wait(dag, run.site.enqueue(dag)).state == "succeeded"


def test_a_manual_retry_spends_no_budget_and_replaces_the_waiting_one(run):
    started = run.start("retry_policy: {limit: 1, interval_sec: 600}\nsteps: [{run: exit 1}]")
    for number in (1, 2):
        waiting_for_retry(run, *started, number)
        retry_run(run.site.installation, *started)
    assert waiting_for_retry(run, *started, 3).retries_used == 0
    assert [bool(each.retry_at) for each in run.site.run(*started).attempts] == [False, False, True]


@pytest.mark.parametrize(
    ("body", "state"),
    [
        ("steps: [{run: exit 1, continue_on: failed}]", "partially_succeeded"),
        ("preconditions: ['false']\nsteps: [{run: 'true'}]", "aborted"),
    ],
)
def test_only_a_failure_is_retried(run, body, state):
    ran = run(f"retry_policy: {{limit: 2, interval_sec: 0.05}}\n{body}")
    assert [each.state for each in ran.attempts] == [state]


def test_a_childs_own_run_policy_is_not_applied(run):
    ran = run("""
        steps: [{action: dag.run, with: {dag: child}}]
        ---
        name: child
        retry_policy: {limit: 2, interval_sec: 0.05}
        steps: [{run: echo x >> $HERE/tries; exit 1}]
        """)
    assert (ran.state, run.lines("tries")) == ("failed", ["x"])


def test_a_retry_runs_the_definition_that_the_run_began_with(anywhere):
    ran = anywhere(f"steps: [{{run: 'echo old; {ONCE}'}}]")
    anywhere.site.write(ran.dag, "steps: [{run: echo new}]")
    assert ran.retry().out() == "old\n"


def test_a_retry_keeps_the_order_across_a_step_that_it_does_not_run_again(run):
    ran = run(f"""
        type: chain
        steps:
          - {{id: optional, run: sleep 0.2; echo optional >> $HERE/seen; exit 1, continue_on: failed}}
          - {{id: kept, run: echo kept >> $HERE/seen}}
          - {{id: last, run: 'echo last >> $HERE/seen; {ONCE}'}}
        """)
    assert ran.retry().state == "partially_succeeded"
    assert run.lines("seen") == ["optional", "kept", "last", "optional", "last"]


def test_retrying_one_step_runs_nothing_else_and_retrying_a_success_runs_everything(anywhere):
    ran = anywhere("""
        type: chain
        steps:
          - {id: a, run: echo a | tee -a $HERE/seen, output: A}
          - {id: b, run: echo "b after $A" >> $HERE/seen}
          - {id: c, run: echo c >> $HERE/seen}
        """)
    assert (ran.retry("b").state, ran.retry().state) == ("succeeded", "succeeded")
    assert anywhere.lines("seen") == ["a", "b after a", "c", "b after a", "a", "b after a", "c"]


def test_retrying_one_step_leaves_a_forgiven_failure_forgiven_and_held_back_steps_waiting(run):
    ran = run("steps: [{run: echo WARN; exit 1, continue_on: {output: WARN}}, {id: b, run: 'true'}]")
    assert ran.retry("b").state == "partially_succeeded"
    ran = run(f"steps: [{{id: a, run: '{ONCE}'}}, {{id: b, depends: a, run: 'true'}}]").retry("a")
    assert (ran.state, ran.steps) == ("partially_succeeded", {"a": "succeeded", "b": "aborted"})
    assert ran.retry().state == "succeeded"


def test_a_computed_parameter_keeps_its_value_on_a_retry(anywhere):
    ran = anywhere(f"""
        params: [{{name: n, eval: '$(echo x >> $HERE/n; wc -l < $HERE/n)'}}]
        steps: [{{run: 'echo $n; {ONCE}'}}]
        """)
    assert ran.retry().out() == "1\n"


@pytest.mark.long
def test_a_hundred_retries_at_the_instant_of_failure_are_a_hundred_second_attempts(anywhere):
    site, dag = anywhere.site, anywhere.write("steps: [{run: 'echo ${attempt.id}; test ${attempt.id} = 2'}]")
    run_ids = [site.enqueue(dag) for _ in range(100)]
    for run_id in run_ids:
        wait_for(lambda: site.run(dag, run_id).attempt.state == "failed")  # noqa: B023
        retry_run(site.installation, dag, run_id)
    for ran in (anywhere.wait(dag, run_id) for run_id in run_ids):
        assert [each.state for each in ran.attempts] == ["failed", "succeeded"]
        assert (ran.out(attempt=1), ran.out()) == ("1\n", "2\n")


def test_the_first_service_writes_a_base_that_retries_and_a_dag_can_opt_out(site):
    (site.home / "base.yaml").unlink()
    site.scheduler().wait_for_log("Created base.yaml")
    run = Runner(site, "local", site.root)
    attempt = waiting_for_retry(run, *run.start("steps: [{run: exit 1}]"), 1)
    assert (attempt.retry, attempt.retry_at - attempt.finished_at) == ("[3, 5.0, 1.0, 3600]", 5000)
    assert len(run("retry_policy: {limit: 0}\nsteps: [{run: exit 1}]").attempts) == 1

    site.configure("defaults: {retry_policy: {limit: 2, interval_sec: 0}}", "base.yaml")
    assert run("steps: [{id: s, run: exit 1}]").step("s").retries == 2


@pytest.mark.parametrize("window", ["0", "1s"])
def test_a_retry_outside_the_window_is_given_up_and_the_failure_is_still_handled(site, window):
    site.configure(f"scheduler: {{retry_failure_window: {window}}}")
    site.scheduler()
    run = Runner(site, "local", site.root)
    ran = run("""
        retry_policy: {limit: 3, interval_sec: 1.1}
        steps: [{run: echo step >> $HERE/seen; exit 1}]
        handler_on: {failure: {run: echo failure >> $HERE/seen}}
        """)
    assert (ran.state, run.lines("seen")) == ("failed", ["step", "failure"])


def test_a_foreground_failure_is_handled_at_once_and_retried_when_a_scheduler_starts(site):
    run = Runner(site, "local", site.root)
    dag = run.write(f"""
        retry_policy: {{limit: 1, interval_sec: 0.05}}
        steps: [{{run: '{ONCE}'}}]
        handler_on: {{failure: {{run: echo alert}}}}
        """)
    assert site.dagu("start", dag, exits=1).stdout == "alert\n"
    assert len(site.run(dag).attempts) == 1
    site.scheduler()
    assert [each.state for each in site.finished(dag).attempts] == ["failed", "succeeded"]
