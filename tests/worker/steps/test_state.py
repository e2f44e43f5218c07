"""Values that outlive runs."""

import asyncio
import json

import httpx
import pytest

from dagu_common.proto import worker_pb2 as pb
from dagu_coordinator.fleet import state_calls
from tests.support.runner import Runner


def chain(*steps):
    listed = [
        {"id": f"s{n}", "action": f"state.{verb}", "with": given} for n, (verb, given) in enumerate(steps)
    ]
    return f"type: chain\ndefaults: {{continue_on: failed}}\nsteps: {json.dumps(listed)}\n"


def results(ran):
    return [
        json.loads(ran.out(step.name)) if not step.error else step.error for step in ran.found.status.steps
    ]


def test_the_five_actions(anywhere):
    missing, made, taken, stale, same, changed, _, listed, deleted, again, required = results(
        anywhere(
            chain(
                ("get", {"key": "a/b", "default": {"n": 0}}),
                ("set", {"key": "a/b", "value": {"n": 1, "m": "é"}, "expected_version": 0}),
                ("set", {"key": "a/b", "value": 2, "create_only": True}),
                ("set", {"key": "a/b", "value": 2, "expected_version": 5}),
                ("diff", {"key": "a/b", "value": {"m": "é", "n": 1}}),
                ("diff", {"key": "a/b", "value": [False]}),
                ("set", {"key": "a%", "value": 1}),
                ("list", {"prefix": "a/", "include_values": True}),
                ("delete", {"key": "a/b"}),
                ("delete", {"key": "a/b"}),
                ("get", {"key": "a/b", "required": True}),
            )
        )
    )
    assert (missing["found"], missing["value"], made["version"], made["created"]) == (
        False,
        {"n": 0},
        1,
        True,
    )
    assert taken == 'conflict: "a/b" is at version 1, and it was expected not to exist'
    assert stale.endswith("version 5 was expected")
    assert (same["changed"], same["hash"], changed["version"], changed["previous"]["n"]) == (
        False,
        made["hash"],
        2,
        1,
    )
    assert [(each["key"], each["value"]) for each in listed["entries"]] == [("a/b", [False])]
    assert (deleted["deleted"], again["deleted"], required) == (True, False, 'nothing is stored under "a/b"')


@pytest.mark.long
def test_a_large_value_is_the_same_on_every_worker(cluster, tmp_path):
    key = {"scope": "custom", "namespace": "large", "key": "k"}
    far, near = Runner(cluster, "remote", tmp_path), Runner(cluster, "local", tmp_path)
    assert far(chain(("set", {**key, "value": "x" * 1_048_000}))).state == "succeeded"
    assert results(near(chain(("get", key))))[0]["value"] == "x" * 1_048_000
    assert "limit of 1 MiB" in results(near(chain(("set", {**key, "value": "x" * (1 << 20)}))))[0]


def test_a_bad_key_and_a_secret_are_refused(run):
    steps = chain(("get", {"key": "../a"}), ("set", {"key": "a", "value": {"token": "${env.TOKEN}"}}))
    bad, secret = results(run(f"secrets: [{{name: TOKEN, provider: env, key: HOST_SECRET}}]\n{steps}"))
    assert (bad.startswith("invalid key"), secret) == (
        True,
        "it holds the secret TOKEN, and secrets are never stored",
    )


def test_a_repeated_write_gets_its_first_answer_and_only_a_running_attempt_may_ask(run):
    dag, run_id = run.start("steps: [{run: sleep 100}]")
    attempt = run.site.running(dag, run_id).attempt
    request = pb.StateRequest(instance=attempt.instance, attempt_id=attempt.id, call=1, expected_version=0)
    request.MergeFrom(pb.StateRequest(operation="SET", scope="dag", namespace=dag, key="k", value="1"))
    first, second = (asyncio.run(state_calls.answer(run.site.installation.store, request)) for _ in "12")
    assert (first, first.conflict) == (second, False)
    run.stop(dag, run_id)
    with pytest.raises(Exception, match="not running on this worker"):
        asyncio.run(state_calls.answer(run.site.installation.store, request))


@pytest.mark.long
def test_people_see_and_mend_values_in_the_cli_the_api_and_the_page(any_site):
    site = any_site
    site.write("feed", chain(("diff", {"key": "cursor", "value": "<b>"}), ("list", {})))
    site.dagu("state", "set", "feed", "Z", "[1]")
    assert '"key":"Z"' in site.dagu("start", "feed").stdout
    assert [each["key"] for each in site.json("state", "list", "feed")] == ["Z", "cursor"]
    assert "version 1" in site.dagu("state", "set", "feed", "Z", "2", "--expected-version=7", exits=1).stderr
    with httpx.Client(base_url=site.web("server").url, trust_env=False) as web:
        assert "&lt;b&gt;" in web.get("/dags/feed/state").text
        assert "dagu_state_values 2" in web.get("/api/v1/metrics").text
        assert (
            web.get("/api/v1/state/entries", params={"namespace": "feed", "limit": 1}).json()["nextCursor"]
            == "Z"
        )
        web.post(
            "/api/v1/state/set", json={"namespace": "feed", "key": "Z", "value": {"a": 1}}
        ).raise_for_status()
        web.post("/api/v1/state/delete", json={"namespace": "feed", "key": "cursor"}).raise_for_status()
    assert json.loads(site.dagu("state", "get", "feed", "Z").stdout) == {"a": 1}
    assert "nothing is stored" in site.dagu("state", "delete", "feed", "cursor", exits=1).stderr
