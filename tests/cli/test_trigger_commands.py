"""Triggers from end to end, as a user sets them up."""

import hmac
import json

import pytest

from dagu_coordinator.store import triggers
from tests.support.api import Api
from tests.support.waiting import wait_for

ODD = "a b'\"$(touch ran)`touch ran`;${HOME}\n*é"
SAY = """
steps:
  - id: say
    run: |
      printf %s "${{{0}}}"
"""


@pytest.mark.parametrize("mode", ["distributed", pytest.param("local", marks=pytest.mark.long)])
@pytest.mark.long
def test_a_call_a_completion_and_a_file_each_start_a_run_whose_steps_get_text(site, mode):
    (incoming := site.root / "incoming").mkdir()
    site.put("shipped.txt", "shipped")
    site.write("called", SAY.format("WEBHOOK_PAYLOAD"))
    site.write(
        "after", "triggers: [{completed: called}]\ndependencies: shipped.txt" + SAY.format("DAG_TRIGGER_RUNS")
    )
    site.write(
        "arrivals", f"triggers: [{{file: {incoming}, stable_for: 100ms}}]" + SAY.format("DAG_TRIGGER_FILE")
    )
    server = site.web("start-all", f"--default-execution-mode={mode}")
    if mode == "distributed":
        site.worker(connect=False)
    created = site.dagu("webhook", "create", "called")
    assert "/api/v1/webhooks/called" in created.stderr
    wait_for(lambda: any(each.has_baseline for each in site.installation.store.read(triggers.watches)))

    (incoming / ODD).touch()
    payload, bearer = [ODD, "x" * 500_000], {"Authorization": f"Bearer {created.stdout.strip()}"}
    with Api(server.url, headers=bearer) as api:
        api.send_json("/webhooks/called", dagRunId="one", payload=payload)
    said = {}
    for name in ("called", "after", "arrivals"):
        assert site.finished(name).attempts[-1].state == "succeeded"
        said[name] = site.log(name, "say").decode()
    assert json.loads(said["called"]) == payload
    assert json.loads(said["after"]) == [{"name": "called", "dagRunId": "one", "status": "succeeded"}]
    assert said["arrivals"] == str(incoming / ODD)
    assert "Started by: called one" in site.dagu("status", "after").stdout
    shown = " ".join(site.dagu("triggers", "called").stdout.split())
    assert "Starts: after, on completed called" in shown and "a webhook dispatched one" in shown


@pytest.mark.long
def test_a_webhook_that_takes_signatures_is_made_replaced_and_deleted(any_site):
    def status(secret):
        signature = f"sha256={hmac.new(secret.strip().encode(), b'', 'sha256').hexdigest()}"
        return api.post("/webhooks/job", headers={"X-Dagu-Signature": signature}).status_code

    (site := any_site).write("job", "steps: [{run: 'true'}]")
    with Api(site.web("server").url) as api:
        old = site.dagu("webhook", "create", "job", "--hmac").stdout
        assert "has a webhook already" in site.dagu("webhook", "create", "job", exits=1).stderr
        assert status(old) == 200
        new = site.dagu("webhook", "regenerate", "job").stdout
        assert (status(old), status(new)) == (401, 200)
        assert [each["authMode"] for each in site.json("webhook", "list")] == ["hmac_only"]
        site.dagu("webhook", "delete", "job")
        assert status(new) == 404
    assert [each["outcome"] for each in site.json("triggers", "job")["firings"]] == ["dispatched"] * 2


@pytest.mark.long
def test_a_circle_and_a_missing_folder_are_reported_until_they_are_mended(site):
    def write(name, trigger):
        site.write(name, f"triggers: [{trigger}]\nsteps: [{{run: 'true'}}]")

    write("a", "{completed: b}")
    write("b", "{completed: a}")
    write("c", "{file: missing/*}")
    assert "in a circle" in site.dagu("validate", site.dags / "a.yaml", exits=1).stderr
    site.scheduler().wait_for_log("A trigger cannot look for files")
    wait_for(
        lambda: all(each in site.dagu("status", exits=None).stdout for each in ("circle", "cannot read"))
    )
    write("b", "")
    (site.dags / "missing").mkdir()
    wait_for(lambda: "Warning" not in site.dagu("status", exits=None).stdout)
