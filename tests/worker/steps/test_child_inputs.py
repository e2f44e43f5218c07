"""What a child gets from its parent, where it may run, and what the parent gets back."""

import json
import signal

import pytest

from tests.support.waiting import wait_for


def family(step, child="steps: [{run: 'true'}]", root=""):
    return f"{root}\nsteps:\n  - {{id: s, action: dag.run, {step}}}\n---\nname: child\n{child}"


def test_a_child_beside_its_parent_inherits_its_variables_but_no_secret_and_nothing_is_stored(anywhere):
    ran = anywhere(
        family(
            "with: {dag: child}, env: {STEP: s, MIXED: 'x${KEY}'}",
            "params: OWN=child\n"
            "steps: [{run: 'echo $ZONE $STEP $OWN $P [$1$KEY$MIXED] $DAG_NAME', output: O}]",
            "env: {ZONE: north-pole, OWN: parent}\nsecrets: [{name: KEY, provider: env, key: HOST_SECRET}]",
        ),
        **{"P": "p", "1": "first"},
    )
    result = json.loads(ran.out())
    assert result["outputs"] == {"O": "north-pole s child p [] child"}
    stored = anywhere.site.run("child", result["dagRunId"]).attempt
    assert "north-pole" not in stored.params + stored.variables


def test_a_child_with_labels_inherits_nothing_wherever_it_lands(anywhere):
    child = "worker_selector: {far: true}\nsteps: [{run: 'echo [$ZONE]', output: O}]"
    ran = anywhere(family("with: {dag: child}", child, "env: {ZONE: north}"))
    assert json.loads(ran.out())["outputs"] == {"O": "[]"}


def test_the_outputs_of_a_child_s_handlers_reach_its_parent(anywhere):
    child = "handler_on: {exit: {run: echo tidy, output: VERDICT}}\nsteps: [{run: 'true'}]"
    assert json.loads(anywhere(family("with: {dag: child}", child)).out())["outputs"] == {"VERDICT": "tidy"}


@pytest.mark.parametrize(
    ("items", "state"), [("", "skipped"), ("[a, b]", "skipped"), ("[a, go]", "succeeded")]
)
def test_a_child_whose_precondition_is_unmet_is_no_failure(run, items, state):
    child = "preconditions: [{condition: '$1', expected: go}]\nsteps: [{run: 'true'}]"
    step = "with: {dag: child}, retry_policy: {limit: 2, interval_sec: 0}" + (
        items and f", parallel: {items}"
    )
    ran = run(family(step, child))
    assert (ran.state, ran.steps["s"], ran.step("s").retries) == ("succeeded", state, 0)


@pytest.mark.parametrize(
    ("params", "more", "seen"),
    [
        ("T=t ${MORE}", 'A=3 B="x y" C=$(id)', {"T": "t", "A": "3", "B": "x y", "C": "$(id)"}),
        ("T=t ${MORE} last", '{"A": 1}', {"T": "t", "A": "1", "1": "last"}),
        ('T=t "${MORE}"', "A=3 B=4", {"T": "t", "1": "A=3 B=4"}),
        ("T=${MORE} ${MORE}", "two words", {"T": "two words", "1": "two words"}),
    ],
)
def test_a_bare_reference_may_hold_several_parameters(run, params, more, seen):
    child = "steps: [{run: printenv DAG_PARAMS_JSON, output: O}]"
    ran = run(family(f"with: {{dag: child, params: '{params}'}}", child), MORE=more)
    assert json.loads(json.loads(ran.out())["outputs"]["O"]) == seen


@pytest.mark.parametrize("rows", ['{"f": "a b"}\n{"f": "c"}\n', '{\n "f": "a b"\n}\r\n\r\n{\n "f": "c"\n}'])
def test_parallel_fans_out_over_json_objects_one_after_another(run, rows):
    step = "with: {dag: child, params: 'F=${ITEM.f}'}, parallel: '${ROWS}'"
    ran = run(family(step, "steps: [{run: echo $F, output: O}]"), ROWS=rows)
    assert json.loads(ran.out())["outputs"] == [{"O": "a b"}, {"O": "c"}]


def test_parallel_takes_neither_broken_json_nor_an_unset_reference_for_words(run):
    text = family("with: {dag: child}, parallel: '${ROWS}'")
    assert 'item 2 of "parallel" is not valid JSON' in run(text, ROWS='{"f": 1}\n{"f": ').error
    assert "${ROWS} has no value" in run(text).error


def test_a_parent_is_told_that_its_child_passes_its_queue(anywhere):
    ran = anywhere(family("with: {dag: child}, parallel: [a, b]", "queue: warehouse\nsteps: [{run: 'true'}]"))
    [warning] = ran.found.status.warnings
    assert 'does not wait for its queue "warehouse"' in warning
    assert warning in anywhere.site.dagu("validate", ran.dag).stderr


def test_a_step_s_selector_cannot_take_a_child_s_labels_away(run):
    child = "worker_selector: {gpu: true}\nsteps: [{run: 'true'}]"
    assert 'cannot run on "local"' in run(family("with: {dag: child}, worker_selector: local", child)).error
    dag, run_id = run.start(family("with: {dag: child}, worker_selector: {far: true}", child))
    wait_for(lambda: "no worker with the labels far=true,gpu=true" in run.site.dagu("ps").stdout)
    run.stop(dag, run_id)


LABELLED = family("with: {dag: child}", "worker_selector: {gpu: true}\nsteps: [{run: touch $HOME/trained}]")


def test_a_child_with_labels_fails_at_once_where_no_worker_can_come(site):
    site.write("job", LABELLED)
    assert "needs a worker with the labels gpu=true" in site.dagu("start", "job", exits=1).stderr
    site.scheduler()
    assert "no coordinator is running" in site.finished("job", site.enqueue("job")).attempt.error
    assert not (site.root / "trained").exists()


def test_a_draining_worker_runs_the_child_that_only_it_can(site):
    wait = f"until [ -e {site.root}/go ]; do sleep 0.05; done"
    site.write("job", LABELLED.replace("steps:\n", f"type: chain\nsteps:\n  - run: {wait}\n", 1))
    site.coordinator()
    worker = site.worker("--worker.labels=gpu=true", "--worker.id=only")
    site.running("job", site.enqueue("job"))
    worker.signal(signal.SIGTERM)
    wait_for(lambda: site.workers()["only"].status == "draining")
    (site.root / "go").touch()
    assert site.finished("job").attempt.state == "succeeded"
    assert worker.wait() == 0
