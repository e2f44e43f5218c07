"""Runs that really execute, under `dagu start-all`."""

import pytest
from prometheus_client.parser import text_string_to_metric_families
from pydagu.builder import DagBuilder
from pydagu.http import DaguHttpClient
from pydagu.models import StartDagRun

from dagu_coordinator.store import workers
from tests.support.waiting import wait_for


def run_to_end(live, name, spec, **body):
    live.site.write(name, spec)
    run_id = live.send_json(f"/dags/{name}/start", **body)["dagRunId"]
    live.site.finished(name, run_id)
    return live.run(name, run_id)


def test_a_started_run_reports_its_steps_handlers_outputs_and_logs(live):
    spec = """
        params: [WHO: nobody]
        handler_on:
          exit: {run: echo bye}
        steps:
          - {name: greet, run: 'echo "hi $WHO"; echo oops >&2', output: GREETING}
          - {name: never, run: "true", depends: greet, preconditions: ["false"]}
    """
    run = run_to_end(live, "greeter", spec, params='{"WHO": "a; $(b)"}', dagRunId="first")

    assert (run["status"], run["statusLabel"], run["triggerType"]) == (4, "succeeded", "manual")
    assert [(node["step"]["name"], node["status"]) for node in run["nodes"]] == [("greet", 4), ("never", 5)]
    assert live.read(run["nodes"][0]["stdout"])["content"] == "hi a; $(b)"
    assert live.read(run["nodes"][0]["stderr"])["content"] == "oops"
    assert live.read(run["onExit"]["stdout"])["content"] == "bye"
    assert "step greet succeeded" in live.read(run["log"])["content"]
    assert live.read("/dag-runs/greeter/latest/outputs")["outputs"] == {"GREETING": "hi a; $(b)"}
    assert (
        live.read("/dags/greeter/dag-runs/first")["dagRun"]
        == run
        == live.read("/dags/greeter")["latestDAGRun"]
    )
    assert live.read("/dags/greeter/dag-runs")["gridData"][1] == {"name": "never", "history": [5]}
    assert "WHO: nobody" in live.read("/dag-runs/greeter/first/spec")["spec"]


@pytest.fixture(scope="module")
def counted(live):
    run_to_end(live, "counter", "steps:\n  - name: a/b c\n    run: seq 100; printf '\\377'\n")
    return "/dag-runs/counter/latest/steps/a%2Fb%20c/log"


@pytest.mark.parametrize(
    ("query", "content", "more"),
    [
        ({"head": 2}, "1\n2", True),
        ({"tail": 2}, "100\n\ufffd", True),
        ({"offset": 50, "limit": 3}, "50\n51\n52", True),
        ({"offset": 100}, "100\n\ufffd", False),
        ({"offset": 10**30}, "", False),
    ],
)
def test_a_log_is_read_by_lines(live, counted, query, content, more):
    log = live.read(counted, **query)
    assert (log["content"], log["hasMore"], log["totalLines"], log["isEstimate"]) == (
        content,
        more,
        101,
        False,
    )


def test_a_log_is_downloaded_byte_for_byte_and_by_range(live, counted):
    written = "".join(f"{n}\n" for n in range(1, 101)).encode() + b"\xff"

    def download(wanted):
        return live.get(f"{counted}/download", headers={"Range": wanted})

    whole = download("")
    assert whole.content == written
    assert whole.headers["content-type"].startswith("text/plain")
    assert whole.headers["content-disposition"].startswith("attachment")
    assert (download("bytes=2-5").status_code, download("bytes=2-5").content) == (206, written[2:6])
    assert download("bytes=-3").content == written[-3:]
    assert download("bytes=290-").content == written[290:]
    assert download(f"bytes={len(written)}-").status_code == 416
    assert "has no step" in live.refused("GET", "/dag-runs/counter/latest/steps/..%2F..%2Fx/log", 404)
    assert "only one of" in live.refused("GET", f"{counted}?head=1&tail=1", 400)


def test_a_retry_keeps_what_succeeded_and_earlier_attempts_stay_readable(live):
    flag = live.site.tmp / "mended"
    spec = f"""
        steps:
          - {{name: one, run: echo once}}
          - {{name: two, run: test -e {flag}, depends: one}}
    """
    run_id = run_to_end(live, "flaky", spec)["dagRunId"]
    path = f"/dag-runs/flaky/{run_id}"
    assert "not the run in the path" in live.refused("POST", f"{path}/retry", 400, json={"dagRunId": "other"})
    assert "has no step" in live.refused("POST", f"{path}/retry", 404, json={"stepName": "three"})

    flag.touch()
    live.send_json(f"{path}/retry", dagRunId=run_id)
    live.site.finished("flaky", run_id)
    assert [each["statusLabel"] for each in live.run("flaky")["attempts"]] == ["failed", "succeeded"]
    assert live.run("flaky", attempt=1)["nodes"][1]["exitCode"] == 1
    assert live.read(f"{path}/steps/one/log")["content"] == "once"

    live.send_json(f"{path}/retry", dagRunId=run_id, stepName="one")
    assert [step.attempt for step in live.site.finished("flaky", run_id).status.steps] == [3, 2]


def test_queues_show_what_runs_and_why_the_rest_waits_until_all_is_stopped(live):
    live.site.write("sleeper", "queue: narrow\nsteps:\n  - run: sleep 600\n")
    live.send_json("/dags/sleeper/enqueue-batch", runs=[{"dagRunId": name} for name in "abc"])
    live.site.running("sleeper", "a")

    queue = live.read("/queues/narrow")
    assert (queue["type"], queue["maxConcurrency"], queue["queuedCount"]) == ("global", 1, 2)
    assert [run["dagRunId"] for run in queue["running"]] == ["a"]
    assert queue in live.read("/queues")["queues"]
    assert (
        live.read("/queues/narrow/items")["items"][0]["waitingReason"] == 'queue "narrow" is full (limit 1)'
    )
    assert (
        live.call("POST", "/dags/sleeper/start", 409, json={"singleton": True})["code"] == "max_run_reached"
    )
    assert "not queued" in live.refused("GET", "/dag-runs/sleeper/a/dequeue", 409)

    live.send_json("/dags/sleeper/start", dagRunId="d")
    live.site.running("sleeper", "d")
    live.send_json("/dag-runs/sleeper/d/stop")
    assert live.site.finished("sleeper", "d").attempt.state == "aborted"
    assert live.call("POST", "/dag-runs/sleeper/d/stop", 409)["code"] == "not_running"

    live.send_json("/dags/sleeper/stop-all")
    assert {live.site.finished("sleeper", name).attempt.state for name in "abc"} == {"aborted"}


def test_children_are_reached_through_their_root_and_through_no_other_run(live):
    spec = """
        steps:
          - {name: call, action: dag.run, with: {dag: inner}}
        ---
        name: inner
        steps:
          - {name: say, run: echo from the child}
    """
    run = run_to_end(live, "outer", spec)
    (child,) = live.read("/dag-runs/outer/latest/sub-dag-runs")["subRuns"]
    below = f"sub-dag-runs/{child['dagRunId']}"

    assert run["nodes"][0]["subRuns"] == [child]
    assert "parentDAGRunId" not in run
    details = live.read(f"/dag-runs/outer/latest/{below}")["dagRunDetails"]
    assert (details["name"], details["parentDAGRunName"], details["rootDAGRunId"]) == (
        *("inner", "outer"),
        run["dagRunId"],
    )
    assert live.read(f"/dag-runs/outer/latest/{below}/steps/say/log")["content"] == "from the child"
    assert "has no child" in live.refused("GET", f"/dag-runs/inner/latest/{below}", 404)
    assert [each["name"] for each in live.read("/dags/outer")["localDags"]] == ["inner"]


def test_a_dag_created_through_the_api_is_scheduled(live):
    spec = "schedule: [{after: 1s}]\nsteps:\n  - run: 'true'\n"
    live.call("POST", "/dags", 201, json={"name": "soon", "spec": spec})
    run = live.site.finished("soon").attempt
    (slot,) = live.read("/dags/soon/slots")["slots"]
    assert (slot["outcome"], slot["dagRunId"]) == ("dispatched", run.run_id)
    assert (
        live.read("/dag-runs/soon", triggerType="scheduler")["dagRuns"][0]["scheduleTime"]
        == slot["scheduledTime"]
    )


def test_an_open_breaker_is_shown_and_can_be_reset(live):
    live.site.write(
        "tripping", "schedule: [{every: 1s}]\ncircuit_breaker: {threshold: 1}\nsteps:\n  - run: 'false'\n"
    )
    slots = wait_for(
        lambda: [s for s in live.read("/dags/tripping/slots")["slots"] if s["reason"] == "breaker_open"]
    )
    assert slots[0]["explanation"] == "the circuit breaker was open"
    assert live.read("/dags/tripping/breaker")["state"] == "open"
    metrics = scrape(live)
    assert metrics["dagu_circuit_breaker_open", "tripping"] == 1
    assert metrics["dagu_schedule_skipped_slots_total", "breaker_open"] >= 1

    live.send_json("/dags/tripping/suspend", suspend=True)
    breaker = live.send_json("/dags/tripping/breaker/reset")
    assert (breaker["state"], breaker["transitions"][0]["reason"]) == ("closed", "reset by an operator")


def scrape(api):
    response = api.get("/metrics")
    assert response.status_code == 200
    samples = (each for family in text_string_to_metric_families(response.text) for each in family.samples)
    return {(each.name, *each.labels.values()): each.value for each in samples}


def test_metrics_count_finished_runs_under_dagus_names(live):
    live.site.write("odd", 'name: say "hi"\nsteps:\n  - run: "false"\n')

    def measured():  # Repeated only if midnight resets the counters in between.
        live.site.finished('say "hi"', live.send_json("/dags/odd/start")["dagRunId"])
        return ("dagu_queue_wait_seconds_count", 'say "hi"') in (metrics := scrape(live)) and metrics

    metrics = wait_for(measured)
    assert metrics["dagu_scheduler_running",] == 1
    assert metrics["dagu_dag_runs_total", "failed"] >= 1
    assert metrics["dagu_dag_run_duration_seconds_bucket", 'say "hi"', "3600"] == 1
    assert 'dagu_dag_runs_total_by_dag{dag="say \\"hi\\"",status="failed"} 1.0\n' in live.get("/metrics").text


def test_workers_and_services_are_listed_without_their_instances(live):
    live.site.worker("--worker.id=gpu-1", "--worker.labels=gpu=true", "--worker.max-active-runs=3")
    live.site.write("remote", "worker_selector: {gpu: 'true'}\nsteps:\n  - run: sleep 600\n")
    live.send_json("/dags/remote/enqueue", dagRunId="far")
    live.site.running("remote", "far")

    (worker,) = live.read("/workers")["workers"]
    assert (worker["id"], worker["labels"], worker["totalPollers"]) == ("gpu-1", {"gpu": "true"}, 3)
    assert [task["dagRunId"] for task in worker["runningTasks"]] == ["far"]
    assert [each["status"] for each in live.read("/services/scheduler")["schedulers"]] == ["active"]
    assert live.read("/services/coordinator")["coordinators"][0]["port"] == live.site.grpc_port
    metrics = scrape(live)
    assert metrics["dagu_worker_pollers", "idle", "gpu-1"] == 2
    assert metrics["dagu_worker_info", "gpu", "true", "gpu-1"] == 1

    paths = (
        "workers",
        "services/scheduler",
        "services/coordinator",
        "queues",
        "metrics",
        "dag-runs/remote/far",
    )
    shown = "".join(live.get(path).text for path in paths)
    instances = [each.instance for each in live.site.installation.store.read(workers.everyone)]
    assert len(instances) == 2
    assert not any(instance in shown for instance in instances)
    live.send_json("/dags/remote/stop-all")
    live.site.finished("remote", "far")


def test_the_pydagu_client_works_unmodified(live, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "*")
    client = DaguHttpClient("third-party", f"{live.url}/api/v2")
    dag = (
        DagBuilder("third-party")
        .description("first")
        .max_active_runs(2)
        .add_step("say", "echo hello")
        .build()
    )

    assert client.post_dag(dag) is None
    assert client.post_dag(dag).code == "already_exists"
    assert client.update_dag(dag.model_copy(update={"description": "second"})) is None
    assert client.get_dag_spec().description == "second"

    run_id = client.start_dag_run(StartDagRun(dagName="third-party")).dagRunId
    assert client.get_dag_run_status(run_id).dagRunId == run_id
    live.site.finished("third-party", run_id)
    result = client.get_dag_run_status("latest")
    assert (result.status, result.statusLabel, result.nodes[0].step.name) == (4, "succeeded", "say")
    assert result.startedAt <= result.finishedAt

    client.delete_dag()
    assert not (live.site.dags / "third-party.yaml").exists()
