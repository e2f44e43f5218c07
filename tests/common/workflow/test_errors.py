"""A mistake is refused with its place, its key and what to do about it."""

import re

import pytest

from tests.support.loading import refusal, with_root, with_step


def check(text, *words):
    message = refusal(text)
    assert re.fullmatch(r"job\.yaml:\d+:\d+: [^\n]+", message), "one mistake makes one message"
    assert all(word in message for word in words), message


def test_all_of_a_files_errors_come_at_once_and_in_order():
    assert refusal("""
        shedule: "0 1 * * *"
        env:
          - GOOD=1
          - 2BAD=1
        steps:
          - name: fetch
            run: ./fetch
            retry_polcy: {limit: 1}
          - name: store
            depends: fetsh
            run: ./store
            timeout_sec: soon
            llm: {a: b}
    """).split("\n") == [
        'job.yaml:1:1: unknown key "shedule"; did you mean "schedule"?',
        'job.yaml:4:5: invalid "env": "2BAD" is not a valid environment variable name',
        'job.yaml:8:5: unknown key "retry_polcy" in step "fetch"; did you mean "retry_policy"?',
        'job.yaml:10:14: unknown step "fetsh" in "depends" of step "store"; did you mean "fetch"?',
        'job.yaml:12:18: invalid "timeout_sec" in step "store": expected a number, not "soon"',
        'job.yaml:13:5: "llm" in step "store": dagu-py does not support LLM steps',
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("# nothing\n---\n", "empty"),
        ("steps: [a]\n---\n---\nname: b\nsteps: [b]", "document 2 is empty"),
        ("- a", "must be a map"),
        ("description: x", '"steps" is required'),
        ("steps: []", "non-empty sequence"),
        ("steps: date", "non-empty sequence"),
        ("steps: {name: a, run: date}", "non-empty sequence"),
        ("steps: [[]]", "a step must be"),
        ("steps: [[[a]]]", "a step must be"),
        ("steps: [a]\nsteps: [b]", '2:1: duplicate key "steps"'),
        ("steps: [a]\nSteps: [b]", 'unknown key "Steps"'),
        ("steps: [a]\n---\nsteps: [b]", '3:1: a document after the first needs a "name"'),
        ("steps: [a]\n---\nname: b", '"steps" is required'),
        ("steps: [a]\n---\nname: b\nsteps: [b]\n---\nname: b\nsteps: [b]", '6:7: duplicate DAG name "b"'),
        ("name: b\nsteps: [a]\n---\nname: b\nsteps: [b]", 'duplicate DAG name "b"'),
        ("steps: [{id: a, run: x}]\n---\nname: b\nsteps: [{depends: a, run: x}]", 'unknown step "a"'),
        ("steps: [{name: a, run: x}, {name: a, run: x}]", 'duplicate step name "a"'),
        ("steps: [{id: a, name: p, run: x}, {id: a, name: q, run: x}]", 'duplicate step id "a"'),
        ("steps: [{id: a, name: p, run: x}, {name: a, run: x}]", "conflicts with another step's id"),
        ("steps: [{name: a, run: x}, {id: a, name: p, run: x}]", "conflicts with another step's name"),
        ("steps: [{id: a, depends: b, run: x}, {id: b, depends: a, run: x}]", "cycle: a -> b -> a"),
        ("steps: [{name: onExit, run: x}]\nhandler_on: {exit: {run: x}}", "rename that step"),
        ("shell: direct\nsteps: [{action: noop}]\nhandler_on: {exit: {run: x}}", "action: exec"),
        ("schedule: */5 * * * *", "quote it"),
        ("schedule: @daily", "quote it"),
        ("steps:\n  - run: echo a: b", "quote it"),
        ("steps:\n  - run: ! grep x", "quote it"),
        ("steps:\n\t- a", "not tabs"),
        ("```yaml\nsteps: [a]\n```", "Markdown fence"),
        ("queue:\xa0a\nsteps: [a]", "no-break space"),
        ("steps: [a]\x07", "1:11: invalid YAML: a control character"),
        ("steps: &s [*s]", "no anchor"),
    ],
)
def test_a_mistake_in_the_shape_of_the_file(text, words):
    check(text, words)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("name: a/b", "no slash"),
        ("type: tree", '"graph" or "chain", not "tree"'),
        ("timeout_sec: -1", "at least 0"),
        ("shell: direct", "action: exec"),
        ("worker_selector: remote", '"local"'),
        ("worker_selector: {'': a}", "needs a name"),
        ("hist_retention_days: 1\nhist_retention_runs: 1", "not both"),
        ("handler_on: {failed: {run: x}}", 'did you mean "failure"'),
        ("defaults: {timeout: 1}", 'did you mean "timeout_sec"'),
        ("consts: {a: b}", "list form"),
        ("consts: [{a: b, c: d}]", "single"),
        ("consts: [{1a: b}]", '"1a"'),
        ("consts: [{a: b}, {a: c}]", "twice"),
        ("consts: [{a: [b]}]", "literal string"),
        ("consts: [{a: null}]", "literal string"),
        ("consts: [{a: .inf}]", "finite"),
        ("env: A=1", "expected a map"),
        ("env: [NOVALUE]", '"NOVALUE"'),
        ("env: {A-B: c}", '"A-B"'),
        ("env: {A: [b]}", "must be text"),
        ("params: [{name: 1a, type: string}]", 'parameter name "1a"'),
        ("params: [{name: a, type: date}]", '"params.type"'),
        ("params: [{name: a, type: integer, default: x}]", "be an integer"),
        ("params: [{name: a, minimum: 1}]", "numeric bounds"),
        ("params: [{name: a, type: number, minimum: 2, maximum: 1}]", "above"),
        ("params: [{name: a, pattern: (}]", "regular expression"),
        ("params: [{a: {type: string}}]", "- name: a"),
        ("params: A=1 A=2", "twice"),
        ("params: {a=b: c}", 'without "="'),
        ("secrets: [{name: DAGU_X, provider: env, key: K}]", "reserved"),
        ("secrets: [{name: DAG_RUN_ID, provider: env, key: K}]", "reserved"),
        ("secrets: [{name: A, provider: env}]", '"secrets.key" is required'),
        ("retry_policy: {interval_sec: 1}", '"retry_policy.limit" is required'),
        ("retry_policy: {limit: $N}", "whole number"),
        ("retry_policy: {limit: 1, interval_sec: 0}", "greater than 0"),
        ("retry_policy: {limit: 1, exit_code: [1]}", '"exit_code"'),
        ("retry_policy: {limit: 1, backoff: 0.5}", "greater than 1"),
        ("catchup_window: 2d12", "not a duration"),
        ("catchup_window: -1h", "not a duration"),
        ("overlap_policy: never", '"latest"'),
        ("schedule: 61 * * * *", "61"),
        ("schedule: 0 0 30 2 *", "never"),
        ("schedule: {every: 1h, cron: 0 * * * *}", "exactly one"),
        ("schedule: {every: 500ms}", "at least 1s"),
        ("schedule: {at: 2031-01-01T00:00:00}", "offset"),
        ("schedule: {every: 1h, timezone: Mars/Base}", "Mars/Base"),
        ("schedule: {every: 1h, only_between: 9-5}", "08:00-18:00"),
        ("schedule: {every: 1h, not_on: [someday]}", "weekday"),
        ("schedule: [{id: a, every: 1h}, {id: a, every: 2h}]", '"id"'),
        ("schedule: {stop: {every: 1h}}", "only cron"),
    ],
)
def test_a_mistake_at_the_root(keys, words):
    check(with_root(keys), words)


CHILD = "action: dag.run, with: {dag: c}"
BODY = "steps: [{id: inner, run: x}]"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("name: a", "nothing to run"),
        ("id: 1a, run: x", 'invalid step id "1a"'),
        (f"id: {'a' * 41}, run: x", "40"),
        ("id: Env, run: x", "reserved"),
        (f"name: {'é' * 128}, run: x", "255 bytes"),
        ("id: a, depends: a, run: x", "cycle"),
        ("depends: {a: b}, run: x", "expected a step name"),
        ("id: a, run: x, command: y", '"command" cannot be used with "run" in step "a"'),
        ("run: x, action: noop", "cannot be used with"),
        ("command: x, params: a", '"params" does not apply to a shell step'),
        ("action: log.wirte", 'did you mean "log.write"'),
        ("action: dag.run", '"dag" is required'),
        ("run: ' '", "must not be empty"),
        ("run: 7", "must be a string"),
        ("run: {command: x}", "string or an array"),
        ("run: ['', ' ']", "must not be empty"),
        ("run: [[x]]", "nested"),
        ("run: [{a: b, c: d}]", "one command"),
        (r'run: ["a\nb"]', "line break"),
        ("run: x, with: {url: y}", 'unknown key "url" in "with"'),
        ("run: x, with: {shell_args: [-e]}", '"shell_args" needs "shell"'),
        ("run: x, with: {shell: direct}", "action: exec"),
        ("run: x, signal_on_stop: SIGNAP", "not a signal"),
        ("run: x, continue_on: always", '"failed"'),
        ("run: x, retry_policy: {limit: 1}", '"retry_policy.interval_sec" is required'),
        ("run: x, retry_policy: {limit: 1.5, interval_sec: 1}", "whole number"),
        ("run: x, repeat_policy: {repeat: until}", '"condition" or "exit_code"'),
        ("run: x, worker_selector: {a: b}", "child DAG"),
        ("run: x, output: {a: {from: file}}", '"path"'),
        ("run: x, output: {a: {from: pipe}}", '"output.a.from"'),
        ("id: a, run: x, outputs: []", "must not be empty"),
        ("id: a, run: x, outputs: {name: b}", "expected a list"),
        ("id: a, run: x, outputs: [b]", "expected a map"),
        ("id: a, run: x, outputs: [{type: json}]", '"outputs.name" is required'),
        ("id: a, run: x, outputs: [{name: b-c}]", '"b-c"'),
        ("id: a, run: x, outputs: [{name: b}, {name: b}]", 'duplicate output name "b"'),
        ("id: a, run: x, outputs: [{name: b, size: 1}]", 'unknown key "size"'),
        ("id: a, run: x, outputs: [{name: b, type: int}]", '"string" or "json"'),
        ("run: x, outputs: [{name: b}]", 'needs an "id"'),
        ("run: echo x, parallel: [a]", "dag.run or dag.enqueue"),
        (f"{CHILD}, parallel: 5", '"items"'),
        (f"{CHILD}, parallel: {{max_concurrent: 2}}", '"parallel.items" is required'),
        (f"{CHILD}, parallel: {{items: [a], limit: 2}}", 'unknown key "limit"'),
        (f"{CHILD}, parallel: {{items: [a], max_concurrent: 0}}", "at least 1"),
        (f"{CHILD}, parallel: {{items: [a], max_concurrent: 1001}}", "at most 1000"),
        (f"{CHILD}, parallel: {{items: [a], max_concurrent: 1.5}}", "whole number"),
        (f"{CHILD}, parallel: {{items: [a], max_concurrent: '2'}}", "integer"),
        (f"{CHILD}, parallel: [[a]]", "nested"),
        (f"{CHILD}, parallel: [{{a: {{b: c}}}}]", "nested"),
        (f"parallel: [a], foreach: {{items: [a], {BODY}}}", '"parallel" cannot be used with "foreach"'),
        (f"run: x, foreach: {{items: [a], {BODY}}}", '"foreach" cannot be used with "run"'),
        ("foreach: [a]", "expected a map"),
        (f"foreach: {{{BODY}}}", '"foreach.items" is required'),
        ("foreach: {items: [a]}", '"foreach.steps" is required'),
        ("foreach: {items: [a], steps: []}", "non-empty"),
        (f"foreach: {{items: [a], as: index, {BODY}}}", "reserved"),
        (f"foreach: {{items: [a], as: 1a, {BODY}}}", '"foreach.as"'),
        (f"foreach: {{items: [a], max_concurrent: 0, {BODY}}}", '"foreach.max_concurrent"'),
        (f"foreach: {{items: [a], collect: [a], {BODY}}}", '"foreach.collect"'),
        (f"foreach: {{items: [a], collect: {{1a: b}}, {BODY}}}", '"1a"'),
        (f"foreach: {{items: [a], collect: {{a: 1}}, {BODY}}}", "must be a string"),
        (f"id: inner, foreach: {{items: [a], {BODY}}}", "outside the foreach"),
        (f"depends: inner, foreach: {{items: [a], {BODY}}}", 'unknown step "inner"'),
        ("id: a, foreach: {items: [a], steps: [{run: x, depends: a}]}", 'unknown step "a"'),
    ],
)
def test_a_mistake_in_a_step(keys, words):
    check(with_step(keys), words)


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("{condition: a}", "string or an array"),
        ("7", "string or an array"),
        ("[7]", "string or an object"),
        ("[[a]]", "expected a map"),
        ("' '", "must not be empty"),
        ("[{expected: a}]", "exactly one"),
        ("[{condition: a, eval: b, expected: c}]", "exactly one"),
        ("[{condition: ' '}]", "must not be empty"),
        ("[{condition: 7}]", "must be a string"),
        ("[{eval: ' ', expected: a}]", "must not be empty"),
        ("[{eval: true, expected: a}]", "must be a string"),
        ("[{eval: a}]", '"eval" needs "expected"'),
        ("[{condition: a, expected: 7}]", "must be a string"),
        ("[{condition: a, expected: }]", "must be a string"),
        ("[{condition: a, expected: ' '}]", "must not be empty"),
        ("[{condition: a, expected: 're: '}]", "must not be empty"),
        ("[{condition: a, expected: 're:('}]", "regular expression"),
        ("[{condition: a, negate: 'true'}]", "boolean"),
        ("[{condition: a, invert: true}]", '"invert"'),
        ("[{command: a}]", '"condition"'),
    ],
)
def test_a_mistake_in_preconditions(written, words):
    check(with_root(f"preconditions: {written}"), words)
    check(with_step(f"run: x, preconditions: {written}"), words)


@pytest.mark.parametrize(
    ("text", "feature"),
    [
        (with_root("type: agent"), "agent"),
        (with_root("secrets: [{name: A, provider: vault, key: k}]"), "vault"),
        (with_root("secrets: [{name: A, ref: prod/a}]"), "secret registry"),
        (with_step("action: chat.completion"), "LLM"),
        (with_step("action: k8s.run"), "Kubernetes"),
        (with_root("tools: [a/b@1]"), "tools"),
        (with_root("type: build"), "build"),
        (with_step("action: owner/repo@v1"), "remote actions"),
    ],
)
def test_a_feature_that_we_lack_is_refused_by_name(text, feature):
    check(text, "dagu-py does not support", feature)
