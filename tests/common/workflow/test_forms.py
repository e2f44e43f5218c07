"""What each written form loads as."""

import pytest

from dagu_common.clock import DAY, HOUR, MINUTE, SECOND, parse_instant
from dagu_common.errors import InvalidError
from dagu_common.workflow.fields import LOCAL
from dagu_common.workflow.json_schema import bind_params, load_schema
from dagu_common.workflow.patterns import matcher
from dagu_common.workflow.schedule import MONTHLY
from tests.support.loading import documents, load, refusal, step, with_root


def root(keys):
    return load(with_root(keys))


def test_the_name_is_the_override_or_the_documents_or_the_files():
    assert root("").name == "job"
    assert root("name: own").name == "own"
    assert load(with_root("name: own"), name="given").name == "given"


def test_later_documents_have_names_and_steps_of_their_own():
    found = documents("steps: [{id: a, run: x}]\n---\nname: child\nsteps: [{id: a, run: y}]\n---\n")
    assert {name: dag.steps[0].run for name, dag in found.items()} == {"": ("x",), "child": ("y",)}


def test_anchors_and_merge_keys_give_the_same_dag_as_writing_it_out():
    assert load("""
        x-patient: &patient {timeout_sec: 9, run: a}
        steps: [{<<: *patient, name: p}, {<<: [*patient], name: q, run: b}]
    """) == load("steps: [{name: p, timeout_sec: 9, run: a}, {name: q, timeout_sec: 9, run: b}]")


@pytest.mark.parametrize(
    ("written", "start", "stop", "restart"),
    [
        ("schedule: 5 4 * * *", 1, 0, 0),
        ("schedule: ['5 4 * * MON-FRI', '@daily']", 2, 0, 0),
        ("schedules: [{expression: 5 4 * * *}]", 1, 0, 0),
        ("schedule: {start: [0 1 * * *, 0 2 * * *], stop: 0 3 * * *, restart: 0 4 * * *}", 2, 1, 1),
        ("schedule: {stop: 0 3 * * *}", 0, 1, 0),
        ("schedule: []", 0, 0, 0),
        ("schedule: ''", 0, 0, 0),
    ],
)
def test_schedule_forms(written, start, stop, restart):
    schedule = root(written).schedule
    assert [len(each) for each in (schedule.start, schedule.stop, schedule.restart)] == [start, stop, restart]
    assert all(entry.plain for entry in schedule.start)


@pytest.mark.parametrize(
    ("written", "field", "value"),
    [
        ("every: 15m", "every", 15 * MINUTE),
        ("every: hourly", "every", HOUR),
        ("every: weekly", "every", 7 * DAY),
        ("every: monthly", "every", MONTHLY),
        ("after: 90s", "after", 90 * SECOND),
        ("at: 2031-05-01T10:00:00+02:00", "at", parse_instant("2031-05-01T08:00:00Z")),
        ("every: 1h, jitter: 20s", "jitter", 20 * SECOND),
        ("every: 1h, onlyBetween: 23:00-05:30", "only_between", (23 * 60, 5 * 60 + 30)),
        ("every: 1h, not_on: [Saturday, 7, mon]", "not_on", (0, 1, 6)),
        ("cron: 0 * * * *, catch_up: run_all", "catch_up", "run_all"),
        ("every: 1h, if_running: cancel", "if_running", "cancel"),
        ("every: 1h", "command", "poll"),
        ("every: 1h, id: sync", "key", "sync"),
    ],
)
def test_schedule_entry_fields(written, field, value):
    assert getattr(root(f"schedule: [{{{written}}}]").schedule.start[0], field) == value


@pytest.mark.parametrize("written", ["CRON_TZ=Asia/Seoul 0 7 * * *", "{every: 1h, timezone: Asia/Seoul}"])
def test_an_entry_can_name_its_zone(written):
    assert str(root(f"schedule: {written}").schedule.start[0].zone(None)) == "Asia/Seoul"


@pytest.mark.parametrize(
    ("written", "field", "value"),
    [
        ("catchupWindow: 1d30m", "catchup_window", DAY + 30 * MINUTE),
        ("catchup_window: 0", "catchup_window", 0),
        ("catchup_window: ''", "catchup_window", 0),
        ("overlapPolicy: latest", "overlap_policy", "latest"),
        ("skip_if_successful: true", "skip_if_successful", True),
        ("restart_wait_sec: 45", "restart_wait_sec", 45),
        ("queue: slow", "queue", "slow"),
        ("disable_queue: true", "disable_queue", True),
        ("worker_selector: local", "worker_selector", {LOCAL: ""}),
        ("hist_retention_runs: 4", "hist_retention_runs", 4),
        ("labels: team=ops tier=1", "labels", ("team=ops", "tier=1")),
        ("tags: [a, {b: c}, a]", "labels", ("a", "b=c")),
        ("shell: bash -o pipefail", "shell", ("bash", "-o", "pipefail")),
        ("dotenv: []", "dotenv", ()),
        ("env: [A=, B=x=y, {C: 1}]", "env", (("A", ""), ("B", "x=y"), ("C", "1"))),
    ],
)
def test_root_fields(written, field, value):
    assert getattr(root(written), field) == value


def test_a_circuit_breaker_is_off_unless_written():
    assert root("").circuit_breaker is None
    breaker = root("circuit_breaker: {threshold: 2, reset_after: 1h}").circuit_breaker
    assert (breaker.threshold, breaker.reset_after) == (2, HOUR)


@pytest.mark.parametrize("written", ["artifacts: {enabled: false}", "mail_on: {wait: false}", "tools: []"])
def test_a_feature_that_we_lack_may_be_turned_off(written):
    assert root(written).steps


@pytest.mark.parametrize(("written", "factor"), [("true", 2), ("false", 1), ("0", 1), ("1.5", 1.5)])
def test_backoff_forms(written, factor):
    policy = f"retry_policy: {{limit: '2', interval_sec: 1, backoff: {written}}}"
    assert root(policy).retry_policy.backoff == step(f"run: x, {policy}").retry_policy.backoff == factor


def test_a_root_retry_policy_needs_only_a_limit():
    policy = root("retry_policy: {limit: '2'}").retry_policy
    assert (policy.limit, policy.interval_sec, policy.max_interval_sec) == (2, 60, 3600)


def test_a_step_retry_policy_may_wait_for_the_run_to_know_its_numbers():
    policy = step("run: x, retry_policy: {limit: $N, interval_sec: '${params.wait}'}").retry_policy
    assert (policy.limit, policy.interval_sec) == ("$N", "${params.wait}")


@pytest.mark.parametrize(
    ("written", "mode"),
    [
        ("repeat: True", "while"),
        ("repeat: false", None),
        ("repeat: until, exit_code: 0", "until"),
        ("condition: $X, expected: done", "until"),
        ("exitCode: [1]", "while"),
    ],
)
def test_repeat_modes(written, mode):
    assert step(f"run: x, repeat_policy: {{{written}}}").repeat_policy.mode == mode


def test_a_run_array_takes_scalars_and_what_yaml_mistook_for_a_map():
    assert step("run: [a, 7, '', ' ', {echo note: done}]").run == ("a", "7", "echo note: done")


@pytest.mark.parametrize(
    ("pattern", "good", "bad"),
    [
        (r"^[[:alpha:]]+\z", "ab", "a]"),
        (r"(?<n>\d)x", "1x", "x"),
        ("(?i)^ok$", "OK", "no"),
        (r"^\p{Greek}+$", "λόγος", "logos"),
        ("^a.b$", "a\udcffb", "ab"),
        ("^(a+)+$", "aaa", "a" * 100 + "!"),
    ],
    ids=ascii,
)
def test_patterns_in_gos_spelling_match_as_they_do_there(pattern, good, bad):
    expected = root(f"preconditions: [{{condition: x, expected: 're:{pattern}'}}]").preconditions[0].expected
    assert matcher(expected[3:])(good)
    assert not matcher(expected[3:])(bad)


def test_a_schemas_pattern_cannot_hang_either():
    schema = load_schema({"properties": {"a": {"pattern": r"^(\pL+)+$"}}}, "job.yaml")
    assert bind_params(schema, {"a": "é"}) == {"a": "é"}
    with pytest.raises(InvalidError, match="does not match"):
        bind_params(schema, {"a": "a" * 100 + "!"})


def test_consts_resolve_in_order_and_numbers_take_their_shortest_form():
    consts = root("""consts: [{a: 2.50}, {b: True}, {c: 1e3}, {d: '2.50'}, {e: '${consts.a} ${consts.e}'}]""")
    assert list(consts.consts.values()) == ["2.5", "true", "1000", "2.50", "2.5 ${consts.e}"]


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("""one "two words" K=v""", {"1": "one", "2": "two words", "K": "v"}),
        ("[K=two words, {L: 1}, bare]", {"K": "two words", "L": "1", "1": "bare"}),
        ("{K: {deep: [1]}, L: }", {"K": '{"deep":[1]}', "L": ""}),
        ("""'{"K": 1}'""", {"K": "1"}),
        ("[{name: n, type: integer, default: 3}, {name: later, eval: $(date)}]", {"n": "3"}),
        ("[{name: Ada}]", {"name": "Ada"}),
        ("{schema: public}", {"schema": "public"}),
    ],
)
def test_parameter_forms(written, values):
    assert root(f"params: {written}").params.bind({}) == values


@pytest.mark.parametrize(
    ("rule", "good", "bad"),
    [
        ("type: integer, minimum: 1, maximum: 5", "5", "6"),
        ("type: number", "-1.5", "nan"),
        ("type: boolean", "true", "maybe"),
        ("enum: [a, b]", "b", "c"),
        ("minLength: 2, maxLength: 3", "abc", "a"),
        ("pattern: '^v[[:digit:]]'", "v1", "v:"),
    ],
)
def test_a_typed_parameter_checks_what_the_caller_passes(rule, good, bad):
    params = root(f"params: [{{name: p, {rule}}}]").params
    assert params.bind({"p": good}) == {"p": good}
    with pytest.raises(InvalidError, match=f'parameter "p" must .*, not "{bad}"'):
        params.bind({"p": bad})


def test_defaults_are_replaced_whole_and_reach_handlers():
    dag = load("""
        defaults:
          retry_policy: {limit: 4, interval_sec: 1, exit_code: [9]}
          env: {A: default}
          preconditions: test -d /
        steps:
          - run: x
          - {run: x, retry_policy: {limit: 0, interval_sec: 0}, env: [A=own], preconditions: test -f y}
        handler_on: {failure: {run: x, depends: cmd_1}}
    """)
    plain, own = dag.steps
    assert plain.retry_policy == dag.handler_on.failure.retry_policy
    assert (plain.retry_policy.limit, own.retry_policy.limit, own.retry_policy.exit_code) == ("4", "0", ())
    assert own.env == (("A", "default"), ("A", "own"))
    assert [each.condition for each in own.preconditions] == ["test -d /", "test -f y"]
    assert dag.handler_on.failure.depends == ()


BASE = """
name: ignored
env: {A: base}
timeoutSec: 10
skip_if_successful: true
hist_retention_days: 3
retry_policy: {limit: 3, interval_sec: 5}
defaults: {timeout_sec: 2}
preconditions: {command: test -d /}
smtp: {host: mail, port: 25}
mail_on: {failure: true, success: true}
handlerOn: {failure: {command: alert}, exit: {command: tidy}}
"""


def test_a_dag_inherits_what_it_does_not_set():
    dag = load(with_root(""), BASE)
    assert (dag.name, dag.timeout_sec, dag.retry_policy.limit, dag.steps[0].timeout_sec) == ("job", 10, 3, 2)
    assert dag.handler_on.failure.run == ("alert",)
    assert not dag.classic_


def test_a_dags_own_key_replaces_the_inherited_one():
    keys = (
        "skipIfSuccessful: false\nretry_policy: {limit: 0}\nhist_retention_runs: 9\nmail_on: {failure: true}"
    )
    dag = load(with_root(keys), BASE)
    assert (dag.skip_if_successful, dag.retry_policy.limit, dag.mail_on.success) == (False, 0, False)
    assert (dag.hist_retention_days, dag.hist_retention_runs) == (0, 9)


def test_env_handlers_and_mail_settings_combine_with_the_inherited_ones():
    dag = load(with_root("env: [B=own]\nsmtp: {port: 2525}\nhandler_on: {exit: {run: mine}}"), BASE)
    assert dag.env == (("A", "base"), ("B", "own"))
    assert (dag.smtp.host, dag.smtp.port) == ("mail", "2525")
    assert (dag.handler_on.failure.run, dag.handler_on.exit.run) == (("alert",), ("mine",))


def test_a_child_run_inherits_no_handlers():
    assert load(with_root(""), BASE, child=True).handler_on is None


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ("env: {}\nqeue: a", 'base.yaml:2:1: unknown key "qeue"; did you mean "queue"?'),
        ("queue: a\n---\nqueue: b", "base.yaml:3:1: there must be only one document here"),
    ],
)
def test_a_mistake_in_the_base_is_reported_there_and_once(base, message):
    assert refusal("steps: [a]\n---\nname: b\nsteps: [b]", base) == message
