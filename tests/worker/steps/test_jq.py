import json

import jq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagu_common.errors import InvalidError
from dagu_common.workflow.fields import parse
from dagu_common.workflow.references import Scope
from dagu_worker.errors import StepError
from dagu_worker.steps.jq import child
from dagu_worker.steps.jq.action import Options
from dagu_worker.steps.jq.interpolation import filled_filter, filled_json

SECRET = "secrets: [{name: KEY, provider: env, key: HOST_SECRET}]"
ENDLESS = "action: jq.filter, with: {filter: 'last(repeat(1))', data: 1}"


@pytest.fixture
def printed(capsys):
    """What a filter prints, in this process."""

    def printed(program, text="null", raw=False, path="", **variables):
        scope = Scope(variables, {"consts.part": "map(. + 1)"})
        child.main(*filled_filter(program, scope), raw, text, path)
        return capsys.readouterr().out

    return printed


@pytest.mark.long
def test_each_kind_of_input_is_filtered_and_passed_on(run):
    (run.here / "in.json").write_text('{"n": 1}\n{"n": 2}\n')
    (run.here / "jq.py").write_text("raise SystemExit('the directory of the step was imported')")
    ran = run(
        f"""
        {SECRET}
        working_dir: $HERE
        env: {{PYTHONPATH: $HERE, NAME: in}}
        params: {{who: x}}
        steps:
          - {{id: file, action: jq.filter, with: {{filter: .n, input: in.json}}}}
          - {{id: url, action: jq.filter, with: {{filter: .n, data: "file://${{NAME}}.json"}}}}
          - {{id: map, action: jq.filter, with: {{filter: ., raw: true, data: [1, "2", "${{params.who}}"]}}}}
          - {{id: vars, action: jq.filter, with: {{filter: "env.KEY, env.HOST_ONLY", data: 0}}}}
          - id: text
            action: jq.filter
            with: {{filter: .who, raw: true, data: '{{"who": "${{params.who}}"}}'}}
            output: WHO
          - {{id: use, depends: text, run: 'printf %s "$WHO"'}}
        """,
        who='é", "who": "b',
    )
    assert ran.state == "succeeded", ran.error
    assert ran.out("file") == ran.out("url") == "1\n2\n"
    assert json.loads(ran.out("map")) == [1, "2", ran.out("use")] == [1, "2", 'é", "who": "b']
    assert ran.out("vars") == '"*******"\nnull\n'


@pytest.mark.long
def test_a_failure_names_its_cause_and_an_endless_filter_times_out(run):
    ran = run(
        f"""
        {SECRET}
        params: {{url: "file://$HERE/x"}}
        steps:
          - {{id: syntax, action: jq.filter, with: {{filter: ".a | (", data: 1}}}}
          - {{id: missing, action: jq.filter, with: {{filter: ., input: $HERE/x}}}}
          - {{id: url, action: jq.filter, with: {{filter: ., data: "${{params.url}}"}}}}
          - {{id: unset, action: jq.filter, with: {{filter: ., data: "${{env.UNSET}}"}}}}
          - id: again
            action: jq.filter
            with: {{filter: "1, error(env.KEY)", data: 1}}
            retry_policy: {{limit: 1, interval_sec: 0}}
          - {{id: endless, timeout_sec: 1, {ENDLESS}}}
        """
    )
    assert ran.step("syntax").error.startswith("the filter is not valid: syntax error")
    assert ".a | (\n" in ran.out("syntax", "stderr")
    assert ran.step("missing").error.endswith("/x: No such file or directory")
    assert ran.step("unset").error == "${env.UNSET} in data has no value"
    assert ran.step("url").error.startswith('"data" is not valid JSON')
    assert (ran.step("again").error, ran.out("again")) == ("the filter failed: *******", "1\n1\n")
    assert ran.step("endless").exit_code == 124


@pytest.mark.long
def test_an_endless_filter_holds_up_no_other_run_and_can_be_stopped(run):
    started = run.start(f"steps: [{{id: spin, {ENDLESS}}}]")
    run.site.running(*started)
    assert run("steps: [{run: echo free}]").out() == "free\n"
    assert run.stop(*started).steps == {"spin": "aborted"}


@pytest.mark.long
def test_a_filter_cannot_take_all_memory(run):
    ran = run("steps: [{id: a, action: jq.filter, with: {filter: '.[2e8] = 1', data: []}}]")
    assert ran.step("a").error == "it needs more memory than the limit of 2 GiB"


def test_results_are_indented_or_raw_and_keep_their_digits(printed):
    data = {"b": [1, {}, [], {"c": None}], "a": 'é,:{["\\', "id": 12345678901234567890}
    assert printed(".", json.dumps(data)) == json.dumps(data, indent=4, ensure_ascii=False) + "\n"
    assert printed(".[] # all", '["a", 1.10, true, null, [1]]', raw=True) == "a\n1.10\ntrue\n\n[1]\n"


@settings(max_examples=30, deadline=None)
@given(st.text('"\\()#\n$ a', max_size=8))
def test_any_value_in_a_string_stays_that_text(value):
    scope = Scope({"V": value})
    program, _ = filled_filter('# "${V}\n["${V}", "\\(("#${V}")) (${V}"]', scope)
    assert jq.first(program, None) == [value, f"#{value} ({value}"]
    assert json.loads(filled_json('["\\"#(", "${V}"]', scope)) == ['"#(', value]


@pytest.mark.parametrize(
    ("program", "value", "expected"),
    [
        (".${V}", "a.b[0]", "7"),
        (".${V}", "a | env", ""),
        (".key_${V}", "1", "8"),
        ("1-${V}", "-2", "3"),
        ("${V} | .k", '{"k": 12345678901234567890}', "12345678901234567890"),
        ("$V", "1", "1"),
        ("[$V, (2 as $V | $V)]", "env", '["env",2]'),
        ("[1] | ${consts.part}", "", "[2]"),
        ("${V}", ".a | keys", '["b"]'),
    ],
)
def test_a_value_outside_a_string_is_a_key_or_json_unless_it_is_the_filter(printed, program, value, expected):
    assert printed(program, '{"a": {"b": [7]}, "key_1": 8}', raw=True, V=value) == f"{expected}\n"


@pytest.mark.parametrize("program", [". == ${V}", ".a${V}", ".${V}a", '"\\(${V})"'])
def test_a_value_that_would_be_code_is_refused(program):
    with pytest.raises(StepError, match=r"\$\{V\} in the filter holds text"):
        filled_filter(program, Scope({"V": "1, env"}))


@pytest.mark.parametrize(
    ("program", "text", "reason"),
    [
        (".", " ", '"data" holds no JSON'),
        ("halt_error(2)", '"no"', "the filter failed: no"),
        (". + 1", f'"{"secret" * 20}"', "the filter failed: string (...) and number (1) cannot be added"),
        (".[]", f'"{"secret" * 20}"', "the filter failed: Cannot iterate over string (...)"),
    ],
)
def test_a_failing_filter_says_why_without_part_of_a_value(printed, program, text, reason):
    with pytest.raises(SystemExit) as ended:
        printed(program, text)
    assert ended.value.code == reason


def test_a_large_file_is_read_by_lines(printed, tmp_path, monkeypatch):
    monkeypatch.setattr(child, "MAX_BYTES", 10)
    path = tmp_path / "lines"
    path.write_text("[1]\n\n[2]\n[3]\n")
    assert printed(".[]", path=str(path)) == "1\n2\n3\n"
    for text, reason in (("[1]\n[2,\n3]\n\n", "line 2 .* not valid JSON"), ("1" * 20, "line 1 .* is longer")):
        path.write_text(text)
        with pytest.raises(SystemExit, match=reason):
            printed(".", path=str(path))


@pytest.mark.parametrize("given", [{}, {"data": "1", "input": "a.json"}])
def test_there_must_be_one_input(given):
    with pytest.raises(InvalidError, match=r'"data" .* "input"'):
        parse(Options, {"filter": ".", **given})
