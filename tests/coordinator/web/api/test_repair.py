import pytest

from tests.support.api import serving

JOB = """
retry_policy: {limit: 0}
steps: [{id: a, run: 'true'}, {id: b, depends: a, run: 'exit 3', output: N}, {id: c, depends: b, run: 'true'}]
"""
RUN = "/dag-runs/job/r"


@pytest.fixture
def api(site):
    site.write("job", JOB)
    site.dagu("start", "job", "-r", "r", exits=1)
    with serving(site) as made:
        yield made


def test_a_run_is_planned_marked_compared_and_retried(api, site):
    assert api.send_json(f"{RUN}/retry/plan") == {"steps": ["b", "c"]}
    assert api.send_json(f"{RUN}/retry/plan", stepName="a", includeDownstream=True) == {
        "steps": ["a", "b", "c"]
    }
    assert api.run("job")["nodes"][1]["command"] == "exit 3"
    api.refused("PATCH", f"{RUN}/steps/b/status", 400, json={"status": 1})
    api.call("PATCH", f"{RUN}/steps/b/status", json={"status": 4, "outputs": {"N": "7"}, "note": "done"})
    assert [(each["cause"], each["reason"]) for each in api.run("job")["attempts"]] == [
        ("first", ""),
        ("marked", "done"),
    ]
    assert api.read(f"{RUN}/outputs")["outputs"] == {"N": "7"}
    assert api.read(f"{RUN}/diff", against="r")["definition"] == ""
    site.write("job", JOB.replace("id: c,", "id: c, timeout_sec: 9,"))
    assert api.send_json(f"{RUN}/retry/plan", current=True) == {"steps": ["c"]}
    assert api.send_json(f"{RUN}/retry", current=True)["statusLabel"] == "queued"
    assert "timeout_sec" in api.read(f"{RUN}/spec")["spec"]
    assert "timeout_sec" not in api.read(f"{RUN}/spec", attempt=1)["spec"]


@pytest.mark.long
def test_bulk_needs_its_runs_named_or_all_and_a_dry_run_changes_nothing(api):
    assert "give either" in api.refused("POST", "/bulk/retry", 400, json={})
    assert api.send_json("/bulk/retry?name=other", all=True) == {"matched": 0, "done": 0}
    assert api.send_json("/bulk/retry?status=failed", all=True, dryRun=True)["dagRuns"][0]["dagRunId"] == "r"
    runs = [{"name": "job", "dagRunId": "r"}] * 2
    assert api.send_json("/bulk/retry", runs=runs) == {"matched": 1, "done": 1}
    assert api.send_json("/bulk/retry", runs=runs) == {"matched": 0, "done": 0}
    assert api.send_json("/bulk/stop", all=True) == {"matched": 1, "done": 1}
