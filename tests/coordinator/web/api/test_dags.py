import os

from dagu_common.clock import HOUR
from dagu_coordinator.store import schedules
from tests.support.api import serving

STEPS = "steps:\n  - run: 'true'\n"


def names(api, **query):
    return [each["fileName"] for each in api.read("/dags", **query)["dags"]]


def test_a_dag_is_created_read_changed_and_deleted(api, site):
    spec = (
        "description: <b>café</b>\nschedule: 0 9 * * *\nparams:\n  - {name: n, type: integer, default: 3}\n"
        + STEPS
    )
    assert api.call("POST", "/dags", 201, json={"name": "new one", "spec": spec}) == {"name": "new one"}
    assert names(api) == ["new one", "plain"]

    found = api.read("/dags/new%20one")
    assert (found["spec"], found["dag"]["description"], found["errors"]) == (spec, "<b>café</b>", [])
    assert found["dag"]["schedule"] == [{"kind": "cron", "expression": "0 9 * * *"}]
    assert found["dag"]["paramDefs"] == [{"name": "n", "type": "integer", "default": 3, "required": False}]
    assert found["nextRun"].endswith("T09:00:00Z")
    assert found["dag"]["nextRun"] == found["nextRun"]
    assert (found["valueReferenceNotices"], found["latestDAGRun"]["triggerType"]) == ([], "unknown")
    assert (found["latestDAGRun"]["status"], found["latestDAGRun"]["nodes"]) == (0, [])

    path = site.dags / "new one.yaml"
    path.chmod(0o600)
    assert api.call("PUT", "/dags/new%20one/spec", json={"spec": STEPS}) == {"errors": []}
    assert (path.read_text(), path.stat().st_mode & 0o777) == (STEPS, 0o600)

    api.send_json("/dags/new%20one/enqueue")
    api.call("DELETE", "/dags/new%20one", 204)
    assert (names(api), os.listdir(site.dags)) == (["plain"], ["plain.yaml"])
    assert api.call("GET", "/dags/new%20one", 404)["code"] == "not_found"
    assert api.run("new%20one")["statusLabel"] == "queued"


def test_a_spec_that_is_invalid_or_takes_a_used_name_changes_nothing(api, site):
    before = (site.dags / "plain.yaml").read_text()
    api.call("POST", "/dags", 201, json={"name": "starter"})
    for spec, status, cause in [
        ("stepz: []", 400, 'did you mean "steps"?'),
        ("#" * (2**21 + 1), 400, "limit of 2 MiB"),
        ("name: starter\n" + STEPS, 409, "already exists"),
    ]:
        assert cause in api.refused("PUT", "/dags/plain/spec", status, json={"spec": spec})
        assert cause in api.refused("POST", "/dags", status, json={"name": "other", "spec": spec})
    for name in ("plain", "plain.yml"):
        api.refused("POST", "/dags", 409, json={"name": name, "spec": "name: fresh\n" + STEPS})
    assert (site.dags / "plain.yaml").read_text() == before
    assert sorted(os.listdir(site.dags)) == ["plain.yaml", "starter.yaml"]


def test_validation_gives_every_error_with_its_position(api):
    assert api.send_json("/dags/validate", spec=STEPS, name="x")["dag"]["name"] == "x"
    checked = api.send_json("/dags/validate", spec="shedule: x\nqueu: y\n" + STEPS)
    assert checked["valid"] is False
    assert [error.partition("spec.yaml:")[2][:3] for error in checked["errors"]] == ["1:1", "2:1"]


def test_a_parameters_default_and_choices_have_its_type(api):
    spec = """params:
      - {name: dry, type: boolean, default: False}
      - {name: rate, type: number, default: .5, enum: [.5, 2, nan, many]}
      - {name: code, default: 007, enum: [007, true]}
    """
    shown = api.send_json("/dags/validate", spec=spec.rstrip(" ") + STEPS)["dag"]["paramDefs"]
    assert [(each["default"], each.get("enum")) for each in shown] == [
        (False, None),
        (0.5, [0.5, 2, "nan", "many"]),
        ("007", ["007", "true"]),
    ]


def test_the_list_is_filtered_sorted_and_paged_and_shows_broken_files(site):
    site.write("Alpha", "labels: [team=data]\nschedule: 0 9 * * *\n" + STEPS)
    site.write("beta", "name: beta-report\nlabels: [team=web, daily]\nschedule: 0 8 * * *\n" + STEPS)
    site.write("gamma", "steps: [")
    with serving(site) as api:
        assert names(api) == ["Alpha", "beta", "gamma"] == names(api, order="desc")[::-1]
        assert names(api, name="REPORT") == names(api, labels="team,daily") == ["beta"]
        assert names(api, labels=["daily", "team"]) == names(api, labels="team", tags="daily") == ["beta"]
        assert api.read("/dags/labels")["labels"] == ["daily", "team=data", "team=web"]
        assert api.read("/dags/beta-report")["fileName"] == "beta"

        page = api.read("/dags", perPage=2, page=2)
        assert list(page["pagination"].values()) == [3, 2, 2, 2, 1]
        assert "gamma.yaml:" in page["dags"][0]["errors"][0]
        assert api.read("/dags/gamma/spec")["spec"] == "steps: ["

        def plan(tx):
            for name, hours in (("Alpha", 2), ("beta-report", 1)):
                schedules.ensure_dag(tx, name, name)
                schedules.update_dag(tx, name, definition="hash")
                times = {"first_seen_at": tx.now, "watermark": tx.now, "next_slot": tx.now + hours * HOUR}
                tx.insert("entries", {"dag": name, "entry": "@cron", "timing": "", **times})

        api.installation.store.write(plan)
        assert names(api, sort="nextRun") == ["beta", "Alpha", "gamma"]

        api.send_json("/dags/beta/suspend", suspend=True)
        (paused,) = api.read("/dags", name="beta")["dags"]
        assert (paused["suspended"], "nextRun" in paused, names(api, active=True)) == (True, False, ["Alpha"])
        api.send_json("/dags/beta/suspend", suspend=False)
        assert len(api.read("/dags/beta/slots", upcoming=2)["entries"][0]["next"]) == 2
        assert api.read("/dags/beta/breaker")["state"] == "off"


def test_a_list_request_does_not_read_the_folder(api, site):
    site.write("later", STEPS)
    assert names(api) == ["plain"]


def test_a_file_is_found_as_it_is_now_whatever_the_last_scan_saw(api, site):
    site.write("file", "name: before\n" + STEPS)
    assert api.read("/dags/before")["fileName"] == "file"
    site.write("file", "name: after\n" + STEPS)
    api.refused("GET", "/dags/before", 404)
    assert api.read("/dags/after")["fileName"] == "file"
