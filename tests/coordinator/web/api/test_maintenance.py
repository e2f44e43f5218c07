"""Priorities, pools, the pause and cordons over the API."""

import pytest

from tests.support.waiting import wait_for


def test_a_priority_orders_the_queue_and_is_shown_with_the_key(api, site):
    spec = "{queue: q, priority: 2, concurrency_key: '${A}', params: [A: a], steps: [{action: noop}]}"
    site.write("ranked", spec)
    api.send_json("/dags/ranked/enqueue", dagRunId="own")
    api.send_json("/dags/ranked/enqueue", dagRunId="zero", priority=0, params="A=b")
    api.send_json("/dags/ranked/enqueue-batch", runs=[{"dagRunId": "batch", "params": "A=c"}], priority=9)
    api.send_json("/dag-runs/enqueue", spec=spec, dagRunId="inline", priority=-3, params="A=d")
    assert [
        (each["dagRunId"], each["priority"], each["concurrencyKey"])
        for each in api.read("/queues/q/items")["items"]
    ] == [("batch", 9, "c"), ("own", 2, "a"), ("zero", 0, "b"), ("inline", -3, "d")]
    assert "priority" in api.refused("POST", "/dags/ranked/enqueue", 400, json={"priority": 1001})
    assert "unknown field" in api.refused("POST", "/dags/ranked/start", 400, json={"priority": 1})


@pytest.mark.long
def test_a_pause_has_a_reason_and_an_end_and_is_why_runs_wait(api):
    for until, fault in (("soon", "neither"), ("2020-01-01", "passed"), ("9" * 200 + "h", "neither")):
        assert fault in api.refused("POST", "/pause", 400, json={"until": until})
    paused = api.send_json("/pause", reason="migrating", until="2h")
    assert paused == api.read("/maintenance")
    assert paused["paused"] and paused["pause"]["until"] > paused["pause"]["at"]
    api.send_json("/dags/plain/enqueue")
    assert "migrating" in api.run("plain")["waitingReason"]
    assert "dagu_paused 1.0" in api.get("/metrics").text
    assert api.send_json("/unpause") == {"paused": False, "cordons": {}}
    assert "no worker" in api.refused("POST", "/workers/nobody/cordon", 404)


@pytest.mark.long
def test_a_cordoned_worker_is_listed_so_and_gets_no_run(live):
    worker = live.site.worker("--worker.id=gpu/1", "--worker.labels=kind=cordoned")
    live.send_json("/workers/gpu%2F1/cordon", reason="new disk")
    [listed] = (each for each in live.read("/workers")["workers"] if each["id"] == "gpu/1")
    assert listed["cordon"]["reason"] == "new disk"
    assert "dagu_workers_cordoned 1.0" in live.get("/metrics").text
    live.site.write("selective", "{worker_selector: {kind: cordoned}, steps: [{action: noop}]}")
    live.send_json("/dags/selective/enqueue")
    assert "cordon" in live.run("selective")["waitingReason"]
    assert live.send_json("/workers/gpu%2F1/uncordon")["cordons"] == {}
    assert live.site.finished("selective").attempt.worker_id == "gpu/1"
    worker.stop()


def test_a_pool_names_its_holders_and_waiters_and_no_lock_is_a_label(live, tmp_path):
    command = f"until [ -e {tmp_path}/go ]; do sleep 0.1; done"
    held = f"pool: {{name: db, units: 2}}, lock: customer-7, rate_limit: api, run: '{command}'"
    live.site.write("pooled", f"{{type: graph, steps: [{{id: a, {held}}}, {{id: b, {held}}}]}}")
    live.send_json("/dags/pooled/enqueue", dagRunId="one")
    node = wait_for(
        lambda: next((each for each in live.run("pooled")["nodes"] if "waitingReason" in each), None)
    )
    assert "2 of 2 held by pooled one" in node["waitingReason"]
    assert live.read("/dag-runs/pooled")["dagRuns"][0]["waitingReason"] == node["waitingReason"]
    pool = next(each for each in live.read("/pools")["pools"] if each["name"] == "db")
    assert (pool["used"], [each["step"] for each in pool["waiters"]]) == (2, [node["step"]["name"]])
    metrics = live.get("/metrics").text
    assert "customer-7" not in metrics
    assert {
        'dagu_pool_size{pool="db"} 2.0',
        'dagu_pool_used{pool="db"} 2.0',
        'dagu_pool_waiting_steps{pool="db"} 1.0',
        'dagu_rate_limit_used{rate_limit="api"} 1.0',
        "dagu_locks_held 1.0",
        "dagu_lock_waiting_steps 1.0",
    } <= set(metrics.splitlines())
    (tmp_path / "go").touch()
    live.site.finished("pooled")
