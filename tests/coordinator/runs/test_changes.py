import pytest

from dagu_cli.options import make_loader
from dagu_common.workflow.definition import freeze
from dagu_coordinator.runs.changes import steps_to_repeat

TEXT = """
type: graph
env: [{TABLE: one}, {TAB: x}]
steps:
  - {id: a, run: sh fetch.sh}
  - {id: b, depends: a, run: "echo\\n$TABLE"}
  - {id: c, depends: b, run: "true"}
  - {id: d, run: "true", dependencies: [lib]}
"""


@pytest.mark.parametrize(
    ("old", "new", "files", "repeated"),
    [
        ("type:", "# A comment\ndescription: new\ntype:", [], ""),
        ("TABLE: one", "TABLE: two", [], "bc"),
        ("TAB: x", "TAB: y", [], ""),
        ("id: a,", "id: a, timeout_sec: 5,", [], "abc"),
        ("", "", ["fetch.sh"], "abc"),
        ("", "", ["lib/deep/util.py"], "d"),
        ("", "", ["README"], ""),
        ("  - {id: d", "  - {id: e, run: date}\n  - {id: d", [], "e"),
    ],
)
def test_a_step_runs_again_if_it_or_what_it_names_has_changed(old, new, files, repeated):
    before, after = (
        make_loader().load(freeze("job.yaml", each, "")) for each in (TEXT, TEXT.replace(old, new))
    )
    assert steps_to_repeat(before, after, files) == list(repeated)


@pytest.mark.parametrize(
    ("step", "param", "is_repeated"),
    [
        ("run: ls $FILE", "DAY", True),
        ("run: ls $OTHER", "DAY", False),
        ("run: date, stdout: '${DAY}.txt'", "DAY", True),
        ("run: date, preconditions: [{condition: $DAY, expected: monday}]", "DAY", True),
        ("run: date, container: 'tools:${params.DAY}'", "DAY", True),
        ("action: dag.run, with: {dag: other}, parallel: '${DAY}'", "DAY", True),
        ("run: date, dependencies: ['*']", "DAY", False),
        ("foreach: {items: [1], steps: [{run: date}]}", "name", False),
    ],
)
def test_a_changed_parameter_reaches_a_step_through_env_and_through_any_key(step, param, is_repeated):
    env = "env: [{FOLDER: /data/$DAY}, {FILE: $FOLDER/rows}, {OTHER: x}]"
    dag = make_loader().load(freeze("job.yaml", f"{env}\nsteps: [{{id: a, {step}}}]", ""))
    assert steps_to_repeat(dag, dag, [], [param]) == ["a"] * is_repeated
