"""Waiting for a child that waits, or for a distant time, on each kind of store."""

import json

import pytest

from dagu_common.errors import ConflictError
from dagu_coordinator.operations import history
from tests.support.answering import Watched
from tests.support.runner import Runner
from tests.support.site import Site
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long

CHILD = """
        ---
        name: asks
        handler_on: {abort: {run: echo child stopped >> $HERE/ran}}
        steps:
          - {id: plan, run: echo "plan$ITEM" >> $HERE/ran, approval: {input: [NOTE]}}
          - {id: apply, depends: plan, run: 'echo "apply$ITEM" >> $HERE/ran; echo "$NOTE"', output: SAID}
"""


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def cluster(request, tmp_path_factory):
    on_postgres = request.param == "postgres"
    store = {"DAGU_STORE_URL": request.getfixturevalue("postgres").new_database()} if on_postgres else {}
    site = Site(tmp_path_factory.mktemp("cluster"), **store)
    site.place = "remote" if on_postgres else "local"
    site.coordinator()
    if on_postgres:
        site.worker("--worker.labels=far=true", "--worker.max-active-runs=1")
    yield site
    site.close()


@pytest.fixture
def run(cluster, tmp_path):
    return Runner(cluster, cluster.place, tmp_path)


def calling(keys="", root="", child=CHILD):
    return f"""
        {root}
        steps:
          - {{id: call, action: dag.run, with: {{dag: asks}}, output: OUT, {keys}}}
          - {{id: after, depends: call, run: 'echo "$OUT"'}}{child}"""


def said(ran):
    return json.loads(ran.out("after"))["outputs"]["SAID"]


def test_a_waiting_grandchild_makes_every_run_above_it_wait(run):
    middle = """
        ---
        name: asks
        steps: [{id: down, action: dag.run, with: {dag: inner}}]"""
    root = Watched.start(run, calling(child=middle + CHILD.replace("asks", "inner"))).waiting()
    [inner] = root.askers()
    assert root.found.waiting.endswith(f'inner {inner.run_id}, whose step "plan" waits for approval')
    with pytest.raises(ConflictError, match=f"its child inner is, with the run id {inner.run_id}"):
        root.approve()
    assert inner.push_back().resumed
    root.waiting(2)
    assert inner.approve().resumed
    assert (root.ended().state, run.lines("ran")) == ("succeeded", ["plan", "plan", "apply"])


def test_parallel_children_wait_together_and_each_goes_on_when_it_is_answered(run):
    root = Watched.start(run, calling("parallel: {items: [1, 2, 3], max_concurrent: 1}")).waiting()
    first, second, third = root.askers(3)
    second.approve()
    assert root.waiting(2) and run.lines("ran") == ["plan1", "plan2", "plan3", "apply2"]
    first.approve()
    third.approve()
    assert (root.ended().state, sorted(run.lines("ran")[4:])) == ("succeeded", ["apply1", "apply3"])


@pytest.mark.parametrize("keys", ["", "parallel: [1]"])
def test_a_step_goes_on_with_its_child_though_the_parameters_would_differ_now(run, keys):
    text = calling(keys).replace("{dag: asks}", '{dag: asks, params: "AT=${context.attempt.id}"}')
    root = Watched.start(run, text).waiting()
    root.askers()[0].approve()
    ran = root.ended()
    assert (ran.state, len(run.lines("ran"))) == ("succeeded", 2)
    assert len(history.children_of(run.site.installation, ran.found.attempt)) == 1


def test_a_child_goes_on_though_its_file_has_gone(run):
    file = run.site.write("apart", "steps: [{id: ask, run: echo yes, output: SAID, approval: {}}]")
    root = Watched.start(run, calling(child="").replace("asks", "apart")).waiting()
    file.unlink()
    root.askers()[0].approve()
    assert said(root.ended()) == "yes"


def test_a_child_that_is_no_longer_called_does_not_wake_its_parent_for_ever(run):
    (items := run.here / "items").write_text("ITEMS=[1,2]")
    root = Watched.start(run, calling("parallel: {items: '${ITEMS}'}", "dotenv: $HERE/items")).waiting()
    children = {each.found.attempt.param_values["1"]: each for each in root.askers(2)}
    items.write_text("ITEMS=[1]")
    children["2"].approve()
    root.waiting(2)
    children["1"].approve()
    assert (len(root.ended().attempts), children["2"].ended().state) == (3, "aborted")


def test_a_rejected_child_rejects_its_parent_and_only_a_person_retries_it(run):
    root = Watched.start(
        run, calling("retry_policy: {limit: 2, interval_sec: 0}, continue_on: failed")
    ).waiting()
    root.askers()[0].reject(reason="no")
    ran = root.ended()
    assert (ran.state, ran.steps["after"], run.lines("ran")) == ("rejected", "aborted", ["plan"])
    root.retry().waiting(3).askers()[0].approve(NOTE="yes")
    assert said(root.ended()) == "yes"


def test_stopping_a_waiting_parent_stops_its_child_and_a_retry_asks_again(run):
    root = Watched.start(run, calling()).waiting()
    [child] = root.askers()
    assert (root.stop().state, child.ended().state, root.open_questions()) == ("aborted", "aborted", [])
    with pytest.raises(ConflictError, match="retry the whole run"):
        root.retry("after")
    root.retry().waiting(2).askers()[0].approve()
    assert (root.ended().state, run.lines("ran")) == ("succeeded", ["plan", "child stopped", "apply"])


def test_stopping_a_waiting_child_fails_its_parent(run):
    root = Watched.start(run, calling()).waiting()
    root.askers()[0].stop()
    ran = root.ended()
    assert (ran.state, run.lines("ran")) == ("failed", ["plan", "child stopped"])
    assert ran.error.endswith("aborted: stopped on request")


def test_a_step_that_times_out_stops_the_child_that_it_waits_for(run):
    text = calling("timeout_sec: 2, continue_on: failed").replace(
        "steps:", 'steps:\n          - {id: slow, run: "until [ -e $HERE/go ]; do sleep 0.05; done"}', 1
    )
    root = Watched.start(run, text)
    wait_for(lambda: root.steps.get("after") == "succeeded")
    assert root.open_questions() == []
    (run.here / "go").touch()
    assert root.ended().state == "partially_succeeded"


@pytest.mark.parametrize(("answer", "state"), [("approve", "succeeded"), ("reject", "rejected")])
def test_inside_foreach_a_step_waits_for_its_child_on_the_worker(run, answer, state):
    root = Watched.start(
        run,
        """
        steps:
          - id: each
            foreach: {items: [1], steps: [{id: call, action: dag.run, with: {dag: asks}}]}"""
        + CHILD,
    )
    getattr(root.askers()[0].waiting(), answer)()
    ran = root.ended()
    assert (ran.state, len(ran.attempts)) == (state, 1)


@pytest.mark.parametrize("text", [calling("lock: db"), calling().replace("approval:", "lock: db, approval:")])
def test_a_lock_in_or_around_a_child_is_free_while_it_waits(run, text):
    root = Watched.start(run, text).waiting()
    assert run("steps: [{run: 'true', lock: db}]").state == "succeeded"
    root.askers()[0].approve(NOTE="yes")
    assert said(root.ended()) == "yes"


def test_a_long_wait_action_frees_its_worker_by_default(run):
    watched = Watched.start(run, "steps: [{id: rest, action: wait.duration, with: {duration: 1h}}]").waiting()
    assert watched.found.waiting.startswith('step "rest" waits until 2')
    assert run("steps: [{run: 'true'}]").state == "succeeded"
    assert watched.stop().state == "aborted"


def test_a_file_that_does_not_ask_keeps_its_worker_through_a_long_retry_interval(run):
    watched = Watched.start(
        run, "steps: [{id: a, run: 'false', retry_policy: {limit: 1, interval_sec: 3600}}]"
    )
    wait_for(lambda: watched.steps.get("a") == "retrying")
    assert watched.found.attempt.state == "running"
    assert watched.stop().state == "aborted"


def test_durable_waits_retries_and_repeats_go_on_where_they_left_off(run):
    ran = run("""
        durable_waits: 10ms
        steps:
          - {id: rest, action: wait.duration, with: {duration: 300ms}}
          - id: again
            depends: rest
            run: echo again >> $HERE/ran
            repeat_policy: {repeat: while, exit_code: [0], limit: 3, interval_sec: 0.3}
          - id: flaky
            depends: again
            run: echo flaky >> $HERE/ran; false
            retry_policy: {limit: 2, interval_sec: 0.3}
    """)
    assert (ran.state, run.lines("ran")) == ("failed", ["again"] * 3 + ["flaky"] * 3)
    assert (ran.step("flaky").retries, ran.step("again").executions) == (2, 3)
    assert [each.state for each in ran.attempts] == ["waiting"] * 5 + ["failed"]


def test_a_step_that_wakes_waits_for_a_place_under_max_active_steps(run):
    alone = "mkdir $HERE/busy; sleep 0.2; rmdir $HERE/busy"
    ran = run(f"""
        durable_waits: 10ms
        max_active_steps: 1
        steps:
          - id: a
            run: {alone}
            repeat_policy: &twice {{repeat: while, exit_code: [0], limit: 2, interval_sec: 0.1}}
          - {{id: b, run: '{alone}', repeat_policy: *twice}}
          - {{id: c, run: '{alone}'}}
    """)
    assert (ran.state, len(ran.attempts), ran.step("b").executions) == ("succeeded", 1, 2)


def test_a_childs_durable_wait_wakes_its_parent(run):
    child = """
        ---
        name: asks
        durable_waits: 10ms
        steps: [{action: wait.duration, with: {duration: 1s}}, {run: echo yes, output: SAID}]"""
    ran = run(calling(child=child))
    assert (said(ran), [each.state for each in ran.attempts]) == ("yes", ["waiting", "succeeded"])
