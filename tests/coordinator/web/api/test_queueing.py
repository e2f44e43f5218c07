"""Creating and finding runs, on a server without a scheduler."""

import time

from dagu_common.clock import HOUR
from dagu_coordinator.store import schedules
from tests.support.api import serving

STEPS = "steps:\n  - run: 'true'\n"


def ids(runs):
    return [run["dagRunId"] for run in runs]


def test_parameters_are_taken_as_words_json_text_or_an_object(api):
    long = "x" * 5000
    for params, shown in [
        (None, "A=one"),
        ('A="two words"', 'A="two words"'),
        ('{"A": 2}', "A=2"),
        ({"A": "`id`"}, 'A="`id`"'),
        (f"A={long}", f"A={long}"),
    ]:
        run = api.run("plain", api.send_json("/dags/plain/enqueue", params=params)["dagRunId"])
        assert (run["status"], run["params"], run["startedAt"]) == (5, shown, "")
    assert run["waitingReason"] == "no scheduler is active to run it locally"
    assert [node["statusLabel"] for node in run["nodes"]] == ["not_started"]
    assert api.call("POST", "/dags/plain.yaml/enqueue")["dagRunId"]


def test_every_answer_with_a_queued_run_says_why_it_waits(api):
    api.send_json("/dags/plain/enqueue", dagRunId="one")
    api.send_json("/dag-runs/plain/one/stop")
    shown = [
        api.send_json("/dag-runs/plain/one/retry"),
        *api.read("/dag-runs")["dagRuns"],
        *api.read("/queues/plain/items")["items"],
        api.read("/dags")["dags"][0]["latestDAGRun"],
    ]
    assert [run["waitingReason"] for run in shown] == ["no scheduler is active to run it locally"] * 4


def test_a_bad_request_names_its_cause_and_creates_nothing(api, site):
    site.write("typed", "params:\n  - {name: n, type: integer}\n" + STEPS)
    site.write("broken", "stepz: []")
    as_json = {"Content-Type": "application/json"}
    for dag, status, request, cause in [
        ("plain", 400, {"json": {"param": "A=2"}}, "param: unknown field"),
        ("plain", 400, {"json": {"profile": "prod"}}, 'does not support "profile"'),
        ("plain", 400, {"json": {"dagRunId": "../x"}}, "must be 1 to 64 letters"),
        ("plain", 400, {"json": {"dagName": "../x"}}, "no slash"),
        ("plain", 400, {"json": {"labels": ["a,b"]}}, "labels.0: a label cannot be blank or hold a comma"),
        ("plain", 400, {"json": {"tags": [" "]}}, "tags.0: a label cannot be blank"),
        ("plain", 400, {"json": {"queue": "q" * 256}}, "queue: "),
        ("plain", 400, {"json": {"singleton": "yes"}}, "singleton: input should be a valid boolean"),
        ("plain", 400, {"json": {"params": '{"A": '}}, "not valid JSON"),
        ("plain", 400, {"json": {"params": "A=" + "x" * 2**20}}, "limit of 1 MiB"),
        ("plain", 400, {"content": b'{"params": "\\ud800"}', "headers": as_json}, "params: "),
        ("plain", 400, {"content": b"{", "headers": as_json}, "not valid JSON"),
        ("plain", 400, {"content": b"[" * 100_000, "headers": as_json}, "body"),
        ("plain", 400, {"data": {"params": "A=2"}}, "Content-Type: application/json"),
        ("typed", 400, {"json": {"params": "n=x"}}, "must be an integer"),
        ("broken", 400, {}, 'unknown key "stepz"'),
        ("plian", 404, {}, 'did you mean "plain"?'),
        ("a%00b", 400, {}, "NUL"),
    ]:
        for verb in ("start", "enqueue"):
            assert cause in api.refused("POST", f"/dags/{dag}/{verb}", status, **request)
    assert api.read("/dag-runs") == {"dagRuns": []}


def test_a_batch_is_queued_whole_and_in_order_or_not_at_all(api):
    runs = [{"dagRunId": f"r{n}", "params": {"A": n}} for n in range(5)]
    assert api.send_json("/dags/plain/enqueue-batch", runs=runs, queue="q/1")["dagRunIds"] == ids(runs)

    again = {"runs": [{"dagRunId": "new"}, {"dagRunId": "r1"}]}
    assert api.call("POST", "/dags/plain/enqueue-batch", 409, json=again)["code"] == "already_exists"
    bad = {"runs": [{}, {"dagRunId": "latest"}]}
    assert api.refused("POST", "/dags/plain/enqueue-batch", 400, json=bad).startswith("runs.1: ")
    assert len(api.read("/dag-runs")["dagRuns"]) == 5

    first = api.read("/queues/q%2F1/items", limit=3)
    rest = api.read("/queues/q%2F1/items", limit=3, cursor=first["nextCursor"])
    assert ids(first["items"] + rest["items"]) == ids(runs)
    assert "nextCursor" not in rest


def test_runs_are_filtered_and_paged_on_either_store(any_site):
    any_site.write("a", "labels: [team=data]\nschedule: 0 0 * * *\n" + STEPS)
    any_site.write("b", STEPS)
    with serving(any_site) as api:
        for dag, run_id in (("a", "a1"), ("b", "b1"), ("a", "a2"), ("b", "b_2")):
            api.send_json(
                f"/dags/{dag}/enqueue", dagRunId=run_id, labels=["urgent", " Über\n all "] * (run_id == "a2")
            )
        api.read("/dag-runs/a/a1/dequeue")
        api.send_json("/dag-runs/b/b1/dequeue")
        (slot,) = ids(api.send_json("/dags/a/backfill", start="2024-01-01", end="2024-01-01")["slots"])
        now = int(time.time())

        for query, expected in [
            ({"name": "b"}, ["b_2", "b1"]),
            ({"status": 3}, ["b1", "a1"]),
            ({"status": ["aborted", "5"], "name": "a"}, [slot, "a2", "a1"]),
            ({"status": "7,8"}, []),
            ({"triggerType": "catchup"}, [slot]),
            ({"labels": "team,urgent"}, ["a2"]),
            ({"tags": "team=other"}, []),
            ({"dagRunId": "_"}, ["b_2"]),
            ({"dagRunId": "A2"}, ["a2"]),
            ({"labels": "Über ALL"}, ["a2"]),
            ({"fromDate": now + 3600}, []),
            ({"toDate": now - 3600}, []),
            ({"fromDate": now - 3600, "toDate": now + 3600, "name": "b"}, ["b_2", "b1"]),
        ]:
            assert ids(api.read("/dag-runs", **query)["dagRuns"]) == expected, query
        assert "is not one of" in api.refused("GET", "/dag-runs?status=done", 400)
        assert "nextCursor of an earlier answer" in api.refused("GET", "/dag-runs?cursor=x", 400)

        first = api.read("/dag-runs", limit=3)
        api.send_json("/dags/b/enqueue")  # A newer run must not shift the next page.
        rest = api.read("/dag-runs", limit=3, cursor=first["nextCursor"])
        assert ids(first["dagRuns"] + rest["dagRuns"]) == [slot, "b_2", "a2", "b1", "a1"]
        assert "nextCursor" not in rest

        assert ids(api.read("/queues/a/items")["items"]) == ["a2", slot]
        assert [each["fileName"] for each in api.read("/dags", sort="nextRun", active=True)["dags"]] == ["a"]
        metrics = api.get("/metrics").text
        assert 'dagu_dag_runs_queued_by_dag{dag="b"} 2.0\n' in metrics
        assert "dagu_scheduler_running 0.0\n" in metrics


def test_schedule_lag_is_how_overdue_the_oldest_slot_of_a_firing_dag_is(api):
    def lag(**columns):
        def fall_behind(tx):
            schedules.ensure_dag(tx, "late", "late.yaml")
            schedules.update_dag(tx, "late", definition="hash", wake_at=tx.now - HOUR, **columns)

        api.installation.store.write(fall_behind)
        return float(api.get("/metrics").text.partition("\ndagu_schedule_lag_seconds ")[2].split()[0])

    assert 3600 <= lag() < 7200
    assert lag(suspended=1) == 0


def test_run_config_locks_parameters_and_run_ids(api, site):
    locks = "run_config: {disable_param_edit: true, disable_run_id_edit: true}\nparams: [A: one]\n"
    site.write("locked", locks + STEPS)
    for body, cause in [
        ({"params": "A=two"}, "disable_param_edit"),
        ({"dagRunId": "x"}, "disable_run_id_edit"),
    ]:
        assert cause in api.refused("POST", "/dags/locked/start", 403, json=body)
        assert cause in api.refused("POST", "/dags/locked/enqueue", 403, json=body)
        assert cause in api.refused("POST", "/dags/locked/enqueue-batch", 403, json={"runs": [body]})
    assert api.send_json("/dags/locked/start", params="A=one")["dagRunId"]


def test_a_run_may_take_another_name_or_come_from_no_file(api, site):
    api.send_json("/dags/plain/enqueue", dagName="alias")
    api.send_json("/dag-runs", spec=STEPS, name="loose")
    api.send_json("/dag-runs/enqueue", spec=STEPS, singleton=True)
    api.refused("POST", "/dag-runs/enqueue", 409, json={"spec": STEPS, "singleton": True})
    assert [run["name"] for run in api.read("/dag-runs")["dagRuns"]] == ["inline", "loose", "alias"]
    assert [path.name for path in site.dags.iterdir()] == ["plain.yaml"]


def test_a_backfill_is_previewed_read_in_the_configured_zone_and_never_repeated(site):
    site.write("daily", "schedule: 0 9 * * *\n" + STEPS)
    with serving(site, DAGU_TZ="Asia/Tokyo") as api:

        def backfill(**body):
            done = api.send_json("/dags/daily/backfill", start="2024-01-01T09:00", **body)
            assert done["slots"][0]["scheduledTime"] == "2024-01-01T00:00:00Z"
            return done["total"], done["queued"], done["skipped"]

        assert backfill(end="2024-01-02T09:00", dryRun=True) == (2, 2, 0)
        assert backfill(end="2024-01-02", dryRun=True) == (2, 2, 0)  # All of that day, as for the CLI.
        assert api.read("/dag-runs")["dagRuns"] == []
        assert backfill(end="2024-01-02T09:00") == (2, 2, 0)
        assert backfill(end="2024-01-03T00:00:00Z") == (3, 1, 2)
        api.send_json("/dags/daily/stop-all")
        assert backfill(end="2024-01-01T09:00", rerun=True) == (1, 1, 0)
        for end, cause in [("soon", "end: "), ("2023-01-01", "after the end"), ("2400-01-01", "future")]:
            assert cause in api.refused(
                "POST", "/dags/daily/backfill", 400, json={"start": "2024-01-01", "end": end}
            )
