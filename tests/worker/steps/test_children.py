"""Child runs, `parallel` and `foreach`."""

import json
from itertools import product

import pytest

from tests.support.runner import Runner
from tests.support.waiting import is_alive, wait_for

SELECTORS = {"local": "local", "remote": "{far: true}"}


def calling(step, child, head=""):
    """A DAG whose step `s` has these keys, and whose second document `child` has this one step."""
    return f"{head}\nsteps: [{{id: s, {step}}}]\n---\nname: child\nsteps: [{{{child}}}]"


@pytest.mark.parametrize(("a", "b", "c"), list(product(SELECTORS, repeat=3)))
def test_a_grandchilds_output_reaches_the_top_in_every_placement(cluster, tmp_path, a, b, c):
    last = Runner(cluster, c, tmp_path).write("steps: [{run: 'echo $word $HOME ${run.root_id}', output: C}]")
    ran = Runner(cluster, a, tmp_path)(f"""
        type: chain
        steps:
          - {{call: middle, params: word=hi, worker_selector: {SELECTORS[b]}, output: B}}
          - command: echo ${{B.outputs.PASSED}} $HOME
        ---
        name: middle
        steps:
          - {{call: {last}, params: word=$word, output: R}}
          - {{command: 'echo ${{R.outputs.C}} $HOME', output: PASSED}}
        """)
    home = {place: getattr(cluster, place).env["HOME"] for place in SELECTORS}
    assert ran.out().split() == ["hi", home[c], ran.run_id, home[b], home[a]]


def test_parents_that_fill_every_slot_still_get_their_children_run(cluster, tmp_path):
    run = Runner(cluster, "remote", tmp_path)
    dag = run.write("""
        max_active_runs: 4
        type: chain
        steps:
          - run: echo >> $HERE/up; until test $(wc -l < $HERE/up) -ge 2; do sleep 0.02; done
          - {action: dag.run, with: {dag: child}, worker_selector: {far: true}}
        ---
        name: child
        steps: [{run: 'true'}]
        """)
    assert {run.wait(dag, each).state for each in [cluster.enqueue(dag) for _ in range(4)]} == {"succeeded"}


def test_children_have_their_own_directories_and_a_retry_reruns_only_those_that_failed(anywhere):
    ran = anywhere(
        calling(
            "action: dag.run, with: {dag: child}, parallel: [a, b, c], output: ALL",
            "run: 'echo $1 >> $HERE/seen; test $1${attempt.id} != b1; mkdir w; echo $1', output: O",
            "working_dir: $HERE",
        )
    )
    first = json.loads(ran.step("s").outputs[0].data)
    assert first["summary"] == {"total": 3, "succeeded": 2, "failed": 1}
    assert first["outputs"] == [{"O": "a"}, {"O": "c"}]
    assert json.loads(ran.retry().out())["outputs"] == [{"O": "a"}, {"O": "b"}, {"O": "c"}]
    assert sorted(anywhere.lines("seen")) == ["a", "b", "b", "c"]
    assert not (anywhere.here / "w").exists()


@pytest.mark.parametrize(
    ("keys", "seen"),
    [
        ("with: {dag: child, params: 'a=\"x y\" b=$v word'}", [{"1": "word", "a": "x y", "b": "p q; `id`"}]),
        ("with: {dag: child, params: {a: $v, n: 2}}", [{"a": "p q; `id`", "n": "2"}]),
        ("with: {dag: child}, parallel: [x y, 2, x y]", [{"1": "x y"}, {"1": "2"}]),
        ("with: {dag: child}, parallel: [{a: 1, b: true}]", [{"a": "1", "b": "true"}]),
        ("with: {dag: child}, parallel: 'a, b;c|\"d e\"'", [{"1": each} for each in ("a", "b", "c", "d e")]),
        ("with: {dag: child}, parallel: '{\"k\": 1}'", [{"k": "1"}]),
        (
            "with: {dag: '${ITEM.d}', params: 'n=${ITEM.n}'}, parallel: '[{\"d\": \"child\", \"n\": 1}]'",
            [{"n": "1"}],
        ),
        ("with: {dag: child, params: same=1}, parallel: [a, b]", [{"same": "1"}]),
    ],
)
def test_each_distinct_call_is_one_child_with_its_parameters(run, keys, seen):
    child = "run: 'echo \"$DAG_PARAMS_JSON\" >> $HERE/seen'"
    assert run(calling(f"action: dag.run, {keys}", child, "params: v="), v="p q; `id`").state == "succeeded"
    assert sorted(map(json.loads, run.lines("seen")), key=str) == sorted(seen, key=str)


@pytest.mark.parametrize(
    ("keys", "child", "state", "message"),
    [
        ("with: {dag: child}", "run: exit 1, continue_on: failed", "partially_succeeded", ""),
        ("with: {dag: child}", "run: exit 5", "failed", "exit status 5"),
        ("with: {dag: nowhere}", "run: 'true'", "failed", "nowhere"),
        ("with: {dag: child}, parallel: ' ,'", "run: 'true'", "failed", "no items"),
        (f"with: {{dag: child}}, parallel: {'x ' * 10_001}", "run: 'true'", "failed", "limit of 10,000"),
        (
            "with: {dag: child, params: {a: $A$A}}, env: {A: " + "x" * 600_000 + "}",
            "run: 'true'",
            "failed",
            "1 MiB",
        ),
    ],
    ids=["partial", "failed", "unknown", "empty", "many", "large"],
)
def test_a_parent_step_takes_its_outcome_from_its_children(run, keys, child, state, message):
    ran = run(calling(f"action: dag.run, {keys}", child))
    assert (ran.state, ran.steps["s"]) == (state, state)
    assert message in ran.error


def test_ten_thousand_items_are_allowed(run):
    ran = run(calling(f"action: dag.run, with: {{dag: child}}, parallel: {'x ' * 10_000}", "action: noop"))
    assert ran.state == "succeeded"


def test_children_nest_32_deep_and_no_deeper(run):
    again = "action: dag.run, with: {dag: child}"
    ran = run(calling(again, again) + "\nhandler_on: {init: {run: echo >> $HERE/levels}}")
    assert (ran.state, len(run.lines("levels"))) == ("failed", 32)
    assert "limit of 32" in ran.error


def test_what_a_child_publishes_reaches_its_parent(anywhere):
    ran = anywhere("""
        steps:
          - {id: c, action: dag.run, with: {dag: child}}
          - {depends: c, run: 'echo ${c.outputs.n}'}
        ---
        name: child
        steps: [{action: outputs.write, with: {values: {n: 7, by: '${context.trigger.type}'}}}]
        """)
    assert (ran.out(), json.loads(ran.out("c"))["outputValues"]) == ("7\n", {"n": 7, "by": "subdag"})


def test_stopping_a_parent_stops_its_children_and_starts_no_more(anywhere):
    started = anywhere.start(
        calling(
            "action: dag.run, with: {dag: child}, parallel: {items: [a, b, c], max_concurrent: 2}",
            "run: 'echo $$ >> $HERE/pids; exec sleep 300'",
        )
    )
    wait_for(lambda: len(anywhere.lines("pids")) == 2)
    assert anywhere.stop(*started).state == "aborted"
    assert [is_alive(pid) for pid in anywhere.lines("pids")] == [False, False]


def test_an_enqueued_child_is_not_waited_for(anywhere):
    child = anywhere.write("steps: [{run: 'until test -e $HERE/go; do sleep 0.02; done; echo $1'}]")
    ran = anywhere(
        f"steps: [{{action: dag.enqueue, with: {{dag: {child}, queue: later}}, parallel: [a, b]}}]"
    )
    result = json.loads(ran.out())
    assert (result["summary"], {each["queue"] for each in result["runs"]}) == (
        {"total": 2, "queued": 2},
        {"later"},
    )
    (anywhere.here / "go").touch()
    assert [anywhere.wait(child, each["dagRunId"]).out() for each in result["runs"]] == ["a\n", "b\n"]


CALL = "action: dag.run, with: {dag: child}"
BODY = f"foreach: {{items: [x], steps: [{{id: call, {CALL}}}]}}"


@pytest.mark.parametrize("step", [CALL, BODY])
@pytest.mark.parametrize(
    ("policy", "code"),
    [("retry_policy: {limit: 2, interval_sec: 0}", 1), ("repeat_policy: {repeat: true, limit: 3}", 0)],
)
def test_a_retry_or_a_repeat_of_the_step_runs_the_child_again(run, step, policy, code):
    run(calling(f"{step}, {policy}", f"run: echo x >> $HERE/seen; exit {code}"))
    assert run.lines("seen") == ["x"] * 3


@pytest.mark.parametrize("step", [CALL, BODY])
@pytest.mark.parametrize("only", ["", "s"])
def test_running_a_successful_step_or_a_handler_again_runs_its_child_again(run, step, only):
    run(calling(step, "run: echo x >> $HERE/seen", f"handler_on: {{exit: {{{CALL}}}}}")).retry(only)
    assert run.lines("seen") == ["x"] * 4


def test_a_foreach_body_sees_its_own_item_and_outputs(anywhere):
    ran = anywhere("""
        steps:
          - id: list
            run: |
              echo 'all=[{"slug": "a", "n": [1]}, {"slug": "b", "n": "$(two)"}]' >> "$DAGU_OUTPUT_FILE"
            outputs: [{name: all, type: json}]
          - depends: list
            foreach:
              items: ${steps.list.outputs.all}
              as: row
              key: ${foreach.row.slug}
              steps:
                - id: one
                  run: echo "v=${foreach.index}:${foreach.row.n}" >> "$DAGU_OUTPUT_FILE"
                  outputs: [{name: v}]
                - {id: two, depends: one, run: 'echo "${foreach.key} ${steps.one.outputs.v}"', output: LINE}
              collect: {v: '${steps.one.outputs.v}', line: $LINE}
        """)
    outputs = [{"v": "0:[1]", "line": "a 0:[1]"}, {"v": "1:$(two)", "line": "b 1:$(two)"}]
    assert json.loads(ran.out()) == {
        "summary": {"total": 2, "succeeded": 2, "failed": 0},
        "items": [{"index": n, "key": "ab"[n], "status": "succeeded", "outputs": outputs[n]} for n in (0, 1)],
        "outputs": outputs,
    }


def test_a_failed_item_fails_the_foreach_after_the_others_have_run_in_turn(run):
    body = "run: 'mkdir lock; sleep 0.02; rmdir lock; test ${foreach.item} != 1'"
    ran = run(f"steps: [{{foreach: {{items: [1, 2, 3], max_concurrent: 1, steps: [{{{body}}}]}}}}]")
    assert ran.state == "failed"
    assert [item["status"] for item in json.loads(ran.out())["items"]] == ["failed", "succeeded", "succeeded"]


@pytest.mark.parametrize(
    ("keys", "message", "bodies"),
    [
        ("items: []", "", 0),
        ("items: 'a b'", "JSON array", 0),
        ("items: '{}'", "JSON array", 0),
        ("items: [a, a], key: '${foreach.item}'", "different for every item", 0),
        ("items: [''], key: '${foreach.item}'", "never empty", 0),
        ("items: [a], collect: {v: '${foreach.item.no}'}", "has no value", 1),
        ("items: [a], collect: {v: '${other.text}'}", "", 1),
    ],
)
def test_a_foreach_checks_its_items_keys_and_collected_values(run, keys, message, bodies):
    ran = run(f"steps: [{{foreach: {{{keys}, steps: [{{run: echo x >> $HERE/seen}}]}}}}]")
    assert (ran.state, len(run.lines("seen"))) == ("failed" if message else "succeeded", bodies)
    assert message in ran.error


def test_stopping_a_foreach_stops_its_bodies_and_starts_no_more(anywhere):
    body = "id: b, run: 'echo $$ >> $HERE/pids; exec sleep 300'"
    started = anywhere.start(
        f"steps: [{{id: s, foreach: {{items: [1, 2, 3], max_concurrent: 2, steps: [{{{body}}}]}}}}]"
    )
    wait_for(lambda: len(anywhere.lines("pids")) == 2)
    assert anywhere.stop(*started).steps == dict.fromkeys(("s", "s[0].b", "s[1].b"), "aborted")
    assert [is_alive(pid) for pid in anywhere.lines("pids")] == [False, False]
