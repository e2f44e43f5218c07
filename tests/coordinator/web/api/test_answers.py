"""Approvals and human tasks over the API, against a running `dagu start-all`."""

import httpx
import pytest

from tests.support.waiting import wait_for

GATED = """
    params: [WHERE: prod]
    steps:
      - id: plan
        name: plan/it
        run: echo "plan $NOTE"
        approval: {prompt: "Ship to ${WHERE}?", input: [NOTE, TAG], required: [NOTE]}
      - {id: ship, depends: plan, run: 'echo "$TAG"'}
"""
TASK = """
    steps:
      - id: ask
        action: human.task
        with:
          prompt: How many?
          form:
            type: object
            properties: {count: {type: integer}}
            required: [count]
            additionalProperties: true
      - {id: use, depends: ask, run: "echo ${steps.ask.outputs.count}"}
"""


def reaches(api, name, label, attempt=None):
    def reached():
        run = api.run(name)
        return run["statusLabel"] == label and attempt in (None, run["attempt"]) and run

    return wait_for(reached, what=f"{name} to be {label}")


def waiting(api, name, text):
    api.site.write(name, text)
    api.send_json(f"/dags/{name}/enqueue", dagRunId="one")
    return reaches(api, name, "waiting")


def test_a_step_is_pushed_back_then_approved_and_a_stale_answer_is_refused(live):
    run, step = waiting(live, "gated", GATED), "/dag-runs/gated/one/steps/plan%2Fit"
    node = run["nodes"][0]
    assert (run["status"], node["status"], run["finishedAt"]) == (7, 7, "")
    assert node["step"]["approval"]["prompt"] == "Ship to prod?"
    [listed] = live.read("/dag-runs/gated", status="7")["dagRuns"]
    assert listed["waitingReason"] == node["waitingReason"] == 'step "plan/it" waits for approval'
    [asked] = (each for each in live.read("/inbox")["questions"] if each["name"] == "gated")
    assert (asked["dagRunId"], asked["attempt"], asked["required"]) == ("one", 1, ["NOTE"])
    assert httpx.get(f"{live.url}/dag-runs/gated/one/log?step=plan/it", trust_env=False).json()["done"]
    assert "NOTE" in live.refused("POST", f"{step}/approve", 400)
    assert "blank" in live.refused("POST", "/dag-runs/gated/one/steps/%20/reject", 400)
    assert "is not waiting for an answer" in live.refused(
        "POST", "/dag-runs/gated/one/steps/other/reject", 404
    )

    pushed = live.send_json(f"{step}/push-back", inputs={"NOTE": "smaller"})
    assert pushed == {"dagRunId": "one", "stepName": "plan/it", "resumed": True, "approvalIteration": 1}
    node = reaches(live, "gated", "waiting", attempt=2)["nodes"][0]
    assert (node["pushBackInputs"], node["pushBackHistory"][0]["iteration"]) == ({"NOTE": "smaller"}, 1)
    assert live.read(f"{step}/log")["content"] == "plan smaller"
    inputs = {"NOTE": "fine", "TAG": "$(echo no) `x` ${HOME}"}
    assert "already answered" in live.refused(
        "POST", f"{step}/approve?attempt=1", 409, json={"inputs": inputs}
    )

    live.send_json(f"{step}/approve?attempt=2", inputs=inputs)
    run = reaches(live, "gated", "succeeded")
    node, answers = run["nodes"][0], [each["answer"] for each in run["questions"]]
    assert [each["kind"] for each in answers] == ["pushed_back", "approved"]
    assert (node["approvedBy"], node["approvalInputs"]) == (answers[1]["by"], inputs)
    assert live.read("/dag-runs/gated/one/steps/ship/log")["content"] == inputs["TAG"]
    assert "approvedBy" not in live.run("gated", attempt=1)["nodes"][0]


def test_a_task_takes_only_what_its_form_does_and_is_completed_once(live):
    task = waiting(live, "tasked", TASK)["nodes"][0]["step"]["humanTask"]
    assert (task["prompt"], task["form"]["required"]) == ("How many?", ["count"])
    tasks, as_json = "/dag-runs/tasked/one/human-tasks", {"Content-Type": "application/json"}
    assert "count" in live.refused("POST", f"{tasks}/ask/complete", 400, json={"count": "3"})
    assert "string" in live.refused("POST", f"{tasks}/ask/complete?asTexts=true", 400, json={"count": 3})
    for odd in ("NaN", "1e999", "[" * 600 + "]" * 600, '"\\u0000"'):
        live.refused(
            "POST", f"{tasks}/ask/complete", 400, content=f'{{"count": 3, "x": {odd}}}', headers=as_json
        )
    assert "still waits" in live.refused("POST", f"{tasks}/resume", 409)

    done = live.send_json(f"{tasks}/ask/complete", count=3)
    assert (done["queued"], done["alreadyCompleted"], done["remainingWaitingSteps"]) == (True, False, 0)
    assert live.send_json(f"{tasks}/ask/complete?asTexts=true", count="3")["alreadyCompleted"]
    assert "different input" in live.refused("POST", f"{tasks}/ask/complete", 409, json={"count": 4})
    assert live.send_json(f"{tasks}/resume") == {"dagName": "tasked", "dagRunId": "one", "queued": False}
    assert reaches(live, "tasked", "succeeded")["nodes"][0]["humanTaskCompletedBy"]
    assert live.read("/dag-runs/tasked/one/steps/use/log")["content"] == "3"


@pytest.mark.long
def test_a_rejected_run_says_why_and_a_retry_asks_again(live):
    waiting(live, "refused", GATED + '    handler_on: {wait: {run: "true"}}\n')
    assert live.run("refused")["onWait"]["statusLabel"] == "succeeded"
    live.send_json("/dag-runs/refused/one/steps/plan/reject", reason="not on a Friday")
    run = reaches(live, "refused", "rejected")
    node = run["nodes"][0]
    assert (run["status"], node["status"], node["rejectionReason"]) == (8, 8, "not on a Friday")
    assert len(live.read("/dag-runs/refused", status="rejected")["dagRuns"]) == 1
    assert 'dagu_dag_runs_total_by_dag{dag="refused",status="rejected"} 1.0' in live.get("/metrics").text
    live.send_json("/dag-runs/refused/one/retry")
    assert "rejectedBy" not in reaches(live, "refused", "waiting")["nodes"][0]


@pytest.mark.long
def test_a_childs_step_is_answered_through_its_root(live):
    live.site.write("asker", GATED)
    run = waiting(live, "caller", "steps: [{id: call, action: dag.run, with: {dag: asker}}]")
    child = run["nodes"][0]["subRuns"][0]["dagRunId"]
    assert child in run["waitingReason"]
    done = live.send_json(
        f"/dag-runs/caller/one/sub-dag-runs/{child}/steps/plan/approve", inputs={"NOTE": "x"}
    )
    assert (done["dagRunId"], done["subDAGRunId"], done["resumed"]) == ("one", child, True)
    reaches(live, "caller", "succeeded")


@pytest.mark.long
def test_the_inbox_is_paged_and_stopping_a_run_withdraws_its_questions(live):
    waiting(
        live,
        "twice",
        "{type: graph, steps: [{id: a, run: 'true', approval: {}}, {id: b, run: 'true', approval: {}}]}",
    )
    page = live.read("/inbox", limit=1)
    rest = live.read("/inbox", cursor=page["nextCursor"])["questions"]
    assert page["total"] == 1 + len(rest)
    assert {each["step"] for each in page["questions"] + rest if each["name"] == "twice"} == {"a", "b"}
    assert f"dagu_questions_open {page['total']}.0" in live.get("/metrics").text
    assert "not queued" in live.refused("POST", "/dag-runs/twice/one/dequeue", 409)
    live.refused("POST", "/dag-runs/twice/one/retry", 409)

    live.send_json("/dag-runs/twice/one/stop")
    assert [each["statusLabel"] for each in reaches(live, "twice", "aborted")["nodes"]] == ["aborted"] * 2
    assert live.read("/inbox")["total"] == page["total"] - 2
    assert "aborted" in live.refused("POST", "/dag-runs/twice/one/steps/a/approve", 409)
