"""References that cannot resolve are pointed out, and are never an error."""

import pytest

from dagu_common.workflow.notices import notices_of
from tests.support.loading import load, with_root

MAKE = "{id: make, run: x, outputs: [{name: tag}]}"
TAG = "'${steps.make.outputs.tag}'"


def found(text, defect):
    notices = list(notices_of(load(text)))
    assert all(each.reference in text and each.defect is defect for each in notices)
    return [(each.field, each.reason) for each in notices]


@pytest.mark.parametrize(
    ("text", "field", "reason"),
    [
        (f"steps: [{{run: {TAG}}}]", "steps[0].run", "unknown_step_id"),
        (f"steps: [{{name: make, run: x}}, {{run: [x, {TAG}]}}]", "steps[1].run[1]", "unknown_step_id"),
        (f"steps: [{{id: make, run: {TAG}}}]", "steps[0].run", "self_reference"),
        (f"steps: [{{id: make, run: x}}, {{run: {TAG}}}]", "steps[1].run", "unknown_output_name"),
        (f"steps: [{MAKE}, {{run: x, stdout: {TAG}}}]", "steps[1].stdout", "missing_dependency"),
        (f"steps: [{MAKE}, {{run: x, env: {{A: {TAG}}}}}]", "steps[1].env[0].A", "missing_dependency"),
        (f"working_dir: {TAG}\nsteps: [{MAKE}]", "working_dir", "namespace_unavailable"),
        (f"handler_on: {{exit: {TAG}}}\nsteps: [{MAKE}]", "handler_on.exit.run", "namespace_unavailable"),
        (
            f"steps: [{MAKE}, {{foreach: {{items: [], steps: [{TAG}]}}}}]",
            "steps[1].foreach.steps[0].run",
            "missing_dependency",
        ),
        (f"steps: [{{foreach: {{items: [], steps: [{MAKE}]}}}}, {TAG}]", "steps[1].run", "unknown_step_id"),
        ("steps: ['${foreach.item}']", "steps[0].run", "namespace_unavailable"),
        ("steps: ['${context.run.number}']", "steps[0].run", "unknown_context_field"),
        (with_root("preconditions: '${consts.a}'"), "preconditions[0].condition", "unknown_const_name"),
        (with_root("consts: [{a: '${consts.b}'}, {b: '${consts.a}'}]"), "consts[0].a", "unknown_const_name"),
        (with_root("consts: [{a: '${env.HOME}'}]"), "consts[0].a", "namespace_unavailable"),
        (
            "steps: [{action: dag.run, with: {dag: c, params: {k: ['${consts.a}']}}}]",
            "steps[0].with.params.k[0]",
            "unknown_const_name",
        ),
    ],
)
def test_a_reference_that_no_run_can_resolve_is_a_defect(text, field, reason):
    assert found(text, defect=True) == [(field, reason)]


@pytest.mark.parametrize(
    ("text", "field"),
    [
        ("steps: ['${env.TOKEN}']", "steps[0].run"),
        ("steps: ['${params}']", "steps[0].run"),
        ("params: one\nsteps: ['${params.day}']", "steps[0].run"),
        ("params: [{name: day, type: string}]\nsteps: ['${params.day}']", "steps[0].run"),
        ("steps: ['${context.run.id}']", "steps[0].run"),
        ("steps: ['${run.started_at}']", "steps[0].run"),
        (with_root("params: [{name: a, eval: '${params.b}'}, {name: b, eval: x}]"), "params[0].eval"),
        (with_root("env: [A=$B, B=1]"), "env[0].A"),
        (with_root("env: {A: '${env.A}'}"), "env[0].A"),
    ],
)
def test_a_reference_that_depends_on_the_run_is_not(text, field):
    assert [path for path, _ in found(text, defect=False)] == [field]


def test_references_that_resolve_and_text_that_is_not_ours_pass_in_silence():
    dag = load(r"""
        description: ${consts.none}
        consts: [{a: x}, {b: '${consts.a} \${consts.none}'}]
        params: [{name: day, required: true}, {name: text, default: '${consts.none}'}]
        env: [A=1, 'B=$A ${env.A} ${params.day} $DAG_NAME \$NONE $env.NONE', "C='$NONE'"]
        preconditions: [{condition: '${consts.b}', expected: '${consts.none}'}]
        steps:
          - {id: make, run: echo $NONE, outputs: [{name: tag}], output: SAID}
          - {id: between, depends: make, run: '\${steps.none.outputs.a} ${steps.a.b} ${params} ${env.SAID}'}
          - depends: between
            foreach:
              items: ${steps.make.outputs.tag}
              as: row
              key: ${foreach.row.id}
              steps:
                - {id: inner, run: '${steps.make.outputs.tag} ${foreach.index}', outputs: [{name: n}]}
              collect: {n: '${steps.inner.outputs.n}'}
    """)
    assert list(notices_of(dag)) == []


@pytest.mark.parametrize(
    ("text", "field"),
    [
        (with_root("retry_policy: {limit: 1, interval_sec: 7200}"), "retry_policy.interval_sec"),
        (with_root("secrets: [{name: S, provider: env, key: K, options: {a: b}}]"), "secrets[0].options"),
        (
            "steps: [{run: x, repeat_policy: {repeat: true, interval_sec: 6, max_interval_sec: 5}}]",
            "steps[0].repeat_policy.interval_sec",
        ),
    ],
)
def test_a_setting_without_effect_is_a_defect(text, field):
    assert found(text, defect=True) == [(field, "no_effect")]


def test_a_wait_that_is_not_capped_is_no_defect():
    assert found("steps: [{run: x, retry_policy: {limit: 1, interval_sec: 7200}}]", defect=True) == []


def test_a_flood_of_defects_is_cut_short():
    references = " ".join(f"${{context.field{n}}}" for n in range(20_000))
    assert len(found(f"steps:\n- run: echo {references}", defect=True)) == 100


@pytest.mark.long
def test_validate_warns_of_defects_and_lists_the_rest_on_request(site):
    site.write("clean", "steps: [{run: 'echo ${env.TOKEN}'}]")
    site.write("odd", "steps: [date]\n---\nname: inner\nsteps: [{run: 'echo ${consts.port}'}]")
    result = site.dagu("validate", ".", cwd=site.dags)
    assert (result.stdout, result.stderr) == (
        "",
        'odd.yaml (DAG "inner"): warning: steps[0].run: ${consts.port} is left unchanged: '
        'no const is named "port" (reason=unknown_const_name)\n',
    )
    site.write("broken", "steps: []")
    result = site.dagu("validate", "--show-unresolved", "broken.yaml", "clean", cwd=site.dags, exits=1)
    error, note = result.stderr.splitlines()
    assert error.startswith("broken.yaml:1:8: ")
    assert note.startswith("clean.yaml: note: steps[0].run: ${env.TOKEN} may be left unchanged")
