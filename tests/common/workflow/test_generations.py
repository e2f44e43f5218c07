"""Three generations of files load into one model."""

import pytest

from tests.support.loading import load, order, refusal, step, with_root, with_step

V1 = """
name: tidy
tags: house, nightly
histRetentionDays: 7
maxCleanUpTimeSec: 9
precondition: {condition: $MODE, expected: "on"}
handlerOn:
  cancel: {command: ./undo}
steps:
  sweep:
    dir: /srv
    command: ./sweep
    retryPolicy: {limit: 2, intervalSec: 3, exitCode: [75]}
    continueOn: {failure: true, markSuccess: true}
  report:
    run: summary
    params: DAY=1
"""
SNAKE = """
name: tidy
tags: [house, nightly]
hist_retention_days: 7
max_clean_up_time_sec: 9
preconditions: [{condition: $MODE, expected: "on"}]
handler_on:
  abort: {command: ./undo}
steps:
  - name: sweep
    working_dir: /srv
    command: ./sweep
    retry_policy: {limit: 2, interval_sec: 3, exit_code: [75]}
    continue_on: {failure: true, mark_success: true}
  - {name: report, call: summary, params: DAY=1}
"""
CURRENT = """
name: tidy
labels: [house, nightly]
hist_retention_days: 7
max_clean_up_time_sec: 9
preconditions: [{condition: $MODE, expected: "on"}]
handler_on:
  abort: {run: ./undo}
steps:
  - name: sweep
    working_dir: /srv
    run: ./sweep
    retry_policy: {limit: 2, interval_sec: 3, exit_code: 75}
    continue_on: {failure: true, mark_success: true}
  - {name: report, depends: sweep, action: dag.run, with: {dag: summary, params: DAY=1}}
"""


def test_one_workflow_in_three_spellings_is_one_model():
    dags = [load(text) for text in (V1, SNAKE, CURRENT)]
    assert [dag.classic_ for dag in dags] == [True, True, False]
    first, second, third = (dag.model_dump(exclude={"classic_"}) for dag in dags)
    assert first == second == third
    assert dags[0].steps[0].retry_policy.exit_code == (75,)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("script: date", r'run: "date\n"'),
        ("command: python3, script: pass", r'run: "pass\n", with: {shell: python3}'),
        ("command: date, shell: bash, shellArgs: [-x]", "run: date, with: {shell: bash, shell_args: [-x]}"),
        ("command: [make a, make b]", "run: [make a, make b]"),
        ("command: [ls, -l, a b]", "action: exec, with: {command: ls, args: [-l, a b]}"),
        ("exec: {command: ls, args: [x]}", "action: exec, with: {command: ls, args: [x]}"),
        ("executor: command, command: date", "run: date"),
        ("command: date, output: {name: NOW}", "run: date, output: NOW"),
        ("command: date, output: $NOW", "run: date, output: NOW"),
        ("run: child, parallel: [a]", "action: dag.run, with: {dag: child}, parallel: [a]"),
        ("output: {a: b}", "action: noop, output: {a: b}"),
        (
            "executor: {type: http, config: {silent: true, headers: []}}, command: POST http://localhost/x",
            "action: http.request, with: {method: POST, url: 'http://localhost/x', silent: true}",
        ),
        (
            "type: sqlite, config: {dsn: a.db}, command: SELECT 1",
            "action: sqlite.query, with: {dsn: a.db, query: SELECT 1}",
        ),
    ],
)
def test_an_older_step_means_the_same_as_its_current_form(old, new):
    assert step(f"name: a, {old}") == step(f"name: a, {new}")


def test_args_stay_single_words_in_which_variables_expand():
    assert step("""command: echo, args: [a b, '$X "q"']""").run == (r'''echo 'a b' "$X \"q\""''',)


@pytest.mark.parametrize(
    ("text", "classic"),
    [
        ("steps: [date]", True),
        ("steps: [{command: date}]", True),
        ("steps: [{run: child, params: a}]", True),
        ("steps: [{run: date}]", False),
        ("steps: [[{action: noop}]]", False),
        ("steps: [date]\nhandler_on: {exit: {run: date}}", False),
        ("steps: [{foreach: {items: [], steps: [{run: date}]}}]", False),
        ("steps: [date]\n---\nname: b\nsteps: [{run: date}]", False),
    ],
)
def test_a_shell_run_or_an_action_anywhere_makes_a_file_current(text, classic):
    assert load(text).classic_ is classic


def test_users_keys_keep_their_case_and_values_keep_their_text():
    dag = load("""
        env: {myKey: on, B: no, C: 22:00, D: 1.10, E: 2026-01-02, F: 007, G: }
        params: {dryRun: no, v: 1.10}
        labels: {teamName: Ops}
        workerSelector: {hasGpu: true}
        schedule: {every: 1h, payload: {pageSize: 5}}
        steps: [date]
    """)
    assert [text for _, text in dag.env] == ["on", "no", "22:00", "1.10", "2026-01-02", "007", ""]
    assert dag.env[0][0] == "myKey"
    assert dag.params.bind({}) == {"dryRun": "no", "v": "1.10"}
    assert (dag.labels, dag.worker_selector) == (("teamName=Ops",), {"hasGpu": "true"})
    assert dag.schedule.start[0].payload == {"pageSize": 5}


def test_one_key_in_two_spellings_is_refused():
    assert '"timeout_sec" repeats' in refusal(with_root("timeoutSec: 1\ntimeout_sec: 2"))


def test_only_a_classic_default_runs_backticks():
    text = "params: {DAY: '`date`'}\nsteps: [{%s: date}]"
    assert load(text % "command").params.declared[0].eval == "`date`"
    assert load(text % "run").params.bind({}) == {"DAY": "`date`"}


@pytest.mark.parametrize(
    "keys",
    [
        "id: with-hyphen",
        "preconditions: {condition: a, expected: b}",
        "preconditions: [{command: test -f x}]",
        "preconditions: [{condition: $N, expected: 1, negate: yes}]",
    ],
)
def test_a_classic_file_keeps_the_freedoms_that_a_current_one_lost(keys):
    assert load(with_step(f"command: date, {keys}")).classic_
    assert keys.partition(":")[0] in refusal(with_step(f"run: date, {keys}"))


THREE = "steps: [{name: a, KEY: x}, {name: b, KEY: x}, {name: c, KEY: x}]"
CHAINED, LOOSE = {"a": [], "b": ["a"], "c": ["b"]}, {"a": [], "b": [], "c": []}


@pytest.mark.parametrize(
    ("kind", "key", "expected"),
    [
        ("", "command", CHAINED),
        ("", "run", LOOSE),
        ("type: graph", "command", LOOSE),
        ("type: chain", "run", CHAINED),
    ],
)
def test_the_generation_sets_the_order_unless_type_does(kind, key, expected):
    assert order(f"{kind}\n{THREE.replace('KEY', key)}") == expected


def test_an_explicit_depends_is_taken_exactly_even_in_a_chain():
    assert order("""
        type: chain
        steps:
          - {name: a, id: first, run: x}
          - {name: b, run: x, depends: []}
          - {name: c, run: x, depends: first}
          - {name: d, run: x, depends: null}
    """) == {"a": [], "b": [], "c": ["a"], "d": ["c"]}


def test_a_step_does_not_wait_for_the_one_above_if_that_makes_a_cycle():
    assert order("""
        steps:
          - {name: a, command: x, depends: c}
          - {name: b, command: x}
          - {name: c, command: x}
    """) == {"a": ["c"], "b": ["a"], "c": []}


def test_a_nested_list_is_a_parallel_group_in_a_chain():
    assert order("steps: [one, [two, three], four]") == {
        "cmd_1": [],
        "cmd_2": ["cmd_1"],
        "cmd_3": ["cmd_1"],
        "cmd_4": ["cmd_2", "cmd_3"],
    }


def test_a_generated_name_gives_way_to_a_written_one():
    assert list(order("steps: [{run: x}, {name: ' cmd_1 ', run: x}, {id: b, name: ' ', run: x}]")) == [
        "cmd_1_",
        "cmd_1",
        "b",
    ]
