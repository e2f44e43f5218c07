"""Alerts through real processes, as an operator meets them."""

import json
import signal

import pytest

from dagu_coordinator.operations import alerts
from tests.support.alert_receivers import Receiver
from tests.support.api import Api
from tests.support.site import Site
from tests.support.waiting import free_port, wait_for

SECRET = "correct-horse-battery"
FAILING = "steps: [{run: 'exit 1'}]"
LEAKY = """
labels: [team=data]
notify: [chat]
secrets: [{name: TOKEN, provider: env, key: JOB_TOKEN}]
steps:
  - {name: soft, run: "echo forgiven >&2; exit 1", continue_on: {failure: true}}
  - {name: load, depends: soft, run: 'echo "<!channel> refused $TOKEN" >&2; exit 3'}
"""


def configure(site, receiver, more=""):
    site.configure(
        f"""
        {more}
        notifications:
          channels:
            hook: {{webhook: "{receiver.url}/hook"}}
            chat: {{url: "json://{receiver.address}/chat"}}
          routes: [{{to: [hook, chat]}}]
        """
    )


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    """A run has failed, and the channels that were listed first are hung or dead."""
    site = Site(tmp_path_factory.mktemp("alerts"), JOB_TOKEN=SECRET, CHAT_PATH="chat")
    with Receiver() as receiver:
        receiver.hung |= {"/hung", "/hung-chat"}
        site.configure(
            f"""
            public_url: https://dagu.example.test
            auth: {{basic: {{username: ann, password: a-long-password}}}}
            notifications:
              channels:
                hung: {{webhook: "{receiver.url}/hung"}}
                hung-chat: {{url: "json://{receiver.address}/hung-chat?rto=600"}}
                dead: {{webhook: "http://127.0.0.1:{free_port()}/private-path"}}
                hook: {{webhook: "{receiver.url}/hook", secret: private-key}}
                chat: {{url: "json://{receiver.address}/${{CHAT_PATH}}"}}
              routes: [{{to: [hung, hung-chat, dead, hook], labels: team}}]
              heartbeat_url: {receiver.url}/private-ping
            """
        )
        site.write("leaky", LEAKY)
        site.write("idle", "expect: {success_every: 1s}\n" + FAILING)
        try:
            service = site.web().wait_for_log("DAGs loaded")
            with Api(service.url, auth=("ann", "a-long-password")) as api:
                api.site, api.receiver, api.service = site, receiver, service
                api.send_json("/dags/leaky/enqueue", dagRunId="r1")
                wait_for(lambda: receiver.taken("/chat") and receiver.taken("/hook"), what="both messages")
                yield api
        finally:
            site.close()


def test_a_message_has_the_failing_step_and_its_masked_inert_log(live):
    [message] = live.receiver.taken("/chat")
    assert message["title"] == "leaky failed"
    assert "step load of leaky:\n\u2039!channel\u203a refused \u2217\u2217\u2217" in message["message"]
    assert "https://dagu.example.test/dag-runs/leaky/r1" in message["message"]
    assert not any(
        SECRET.encode() in each.body or b"forgiven" in each.body for each in live.receiver.requests
    )


@pytest.mark.long
def test_the_webhook_the_api_and_the_command_give_the_same_record(live):
    [record] = live.receiver.taken("/hook")
    assert record.keys() == {"id", "type", "time", "message", "dag", "dagRunId", "workerId", "url", "status"}
    assert live.read("/events", type="run.failed")["events"] == [record]
    assert live.site.json("events", "leaky", "--type", "run.failed") == [record]


def test_a_dead_channel_shows_everywhere_and_no_address_does(live):
    wait_for(lambda: live.read("/health")["status"] == "degraded")
    assert "channels" in live.call("GET", "/health?strict=true", 503)["warnings"]
    listed = {each["name"]: each for each in live.read("/channels")["channels"]}
    assert (listed["dead"]["status"], listed["hook"]["status"]) == ("failing", "ok")
    metrics, page = live.get("/metrics").text, live.get(f"{live.url}/system").text
    assert 'dagu_channel_failing{channel="dead"} 1.0' in metrics
    assert 'dagu_channel_failing{channel="hook"} 0.0' in metrics
    assert "It cannot be reached: Connection refused" in page
    assert "private-" not in f"{listed}{metrics}{page}{live.service.log}"


def test_the_heartbeat_is_called_and_an_overdue_dag_is_marked(live):
    wait_for(lambda: live.receiver.tried("/private-ping") and live.read("/dags/idle")["overdue"])
    assert {each["fileName"]: each["overdue"] for each in live.read("/dags")["dags"]} == {
        "idle": True,
        "leaky": False,
    }
    assert 'dagu_dag_overdue{dag="idle"} 1.0' in live.get("/metrics").text


def test_a_cursor_leads_through_every_event_once_in_either_direction(live):
    def walk(**options):
        page = live.read("/events", limit=1, dag="leaky", **options)
        more = page["events"] and walk(**options | {"cursor": page["nextCursor"]})
        return [(each["type"], each.get("actor")) for each in page["events"]] + more

    assert walk() == walk(newestFirst=True)[::-1] == [("run.enqueued", "ann"), ("run.failed", None)]
    assert live.read("/events", toDate=1)["events"] == []
    assert 'did you mean "run.failed"' in live.refused("GET", "/events?type=run.faild", 400)
    assert "cursor" in live.refused("GET", "/events?cursor=x", 400)


def test_a_channel_is_tried_on_request(live):
    assert "Connection refused" in live.refused("POST", "/channels/dead/test", 503)
    assert 'did you mean "hook"' in live.refused("POST", "/channels/hok/test", 404)
    assert "no scheduler has had" in live.refused("POST", "/channels/hok/skip", 404)


@pytest.mark.long
def test_validate_warns_of_a_channel_that_the_settings_lack(live):
    (path := live.site.root / "typo.yaml").write_text(f"notify: [chat, chatt]\n{FAILING}")
    [warning] = live.site.dagu("validate", path).stderr.splitlines()
    assert warning.endswith(
        '"chatt", which is not in notifications.channels of config.yaml; did you mean "chat"?'
    )


@pytest.mark.long
def test_a_hung_channel_is_called_failing_once_it_times_out(live):
    def fault():
        return next(
            each.fault for each in alerts.list_channels(live.site.installation) if each.name == "hung"
        )

    assert wait_for(fault) == "it did not answer within 15s"
    assert "private-" not in live.site.dagu("config").stdout


@pytest.mark.long
def test_a_hung_channel_does_not_keep_the_scheduler_from_stopping(site, receiver):
    receiver.hung.add("/chat")
    site.configure(
        f"""
        notifications:
          channels: {{chat: "json://{receiver.address}/chat?rto=600"}}
          routes: [{{to: chat, events: scheduler.changed}}]
        """
    )
    scheduler = site.scheduler()
    wait_for(lambda: receiver.requests)
    assert scheduler.stop() == 0


@pytest.mark.long
def test_the_commands_try_list_skip_and_follow(site, receiver):
    configure(site, receiver)
    site.write("job", FAILING)
    assert "No events." in "".join(getattr(site.dagu("events"), each) for each in ("stdout", "stderr"))
    assert "did you mean" in site.dagu("events", "--type", "run.faild", exits=2).stderr
    site.dagu("notify", "test", "hook")
    assert [each["type"] for each in receiver.taken("/hook")] == ["test"]
    receiver.down.add("/hook")
    assert "it answered 503" in site.dagu("notify", "test", "hook", exits=1).stderr
    follower, scheduler = site.spawn("events", "-f", "--type", "run.*", "--format", "json"), site.scheduler()
    site.dagu("start", "job", exits=1)
    scheduler.wait_for_log("A channel is failing")
    assert [each["status"] for each in site.json("notify", "list")] == ["ok", "failing"]
    site.dagu("notify", "skip", "hook")
    follower.wait_for_log("run.failed").signal(signal.SIGINT)
    assert follower.wait() == 0
    assert [json.loads(line)["type"] for line in follower.log.splitlines()] == ["run.started", "run.failed"]
    assert [each["status"] for each in site.json("notify", "list")] == ["ok", "ok"]


@pytest.mark.long
def test_a_message_outlasts_an_outage_a_restart_and_a_failover_with_one_id(any_site, receiver):
    def wait_for_more_tries():
        before = {path: len(receiver.tried(path)) for path in receiver.down}
        wait_for(lambda: all(len(receiver.tried(path)) > count for path, count in before.items()))

    site, receiver.down = any_site, {"/hook", "/chat"}
    configure(site, receiver, "scheduler: {lock_retry_interval: 1s}")
    site.write("job", FAILING)
    first = site.scheduler()
    site.enqueue("job")
    wait_for_more_tries()
    assert first.stop() == 0
    second = site.scheduler()
    wait_for_more_tries()
    site.spawn("scheduler").wait_for_log("standing by")
    second.kill()
    wait_for_more_tries()
    receiver.down = set()
    wait_for(lambda: [each.delivered for each in alerts.list_channels(site.installation)] == [1, 1])
    assert not any(each.fault for each in alerts.list_channels(site.installation))
    for path in ("/hook", "/chat"):
        assert len({(each.headers["webhook-id"], each.body) for each in receiver.tried(path)}) == 1
    assert [each["type"] for each in site.json("events")].count("scheduler.changed") == 3


@pytest.mark.long
def test_the_loss_of_the_only_worker_is_told_with_the_step_that_it_cut_off(any_site, receiver):
    site = any_site
    configure(site, receiver, "default_execution_mode: distributed")
    site.write("job", "steps: [{name: load, run: 'echo half way; sleep 600'}]")
    site.coordinator("--coordinator.stale-threshold=4s")
    worker = site.worker("--worker.id=only")
    site.enqueue("job")
    wait_for(lambda: site.log("job", "load"))
    site.running("job")
    worker.kill()
    [message] = wait_for(lambda: receiver.taken("/chat"))
    assert message["title"] == "1 worker.lost, 1 run.failed"
    assert "The last lines of step load of job:\nhalf way" in message["message"]


@pytest.mark.long
def test_a_broken_base_is_one_event_and_holds_the_heartbeat_back(site, receiver):
    site.configure(f"notifications: {{heartbeat_url: '{receiver.url}/ping'}}")
    for name in ("one", "two"):
        site.write(name, FAILING)
    site.configure("nonsense: 1", "base.yaml")
    site.scheduler()
    [broken] = site.json("events", "--type", "dag.broken")
    assert ("base.yaml" in broken["message"], receiver.requests) == (True, [])
    site.configure("", "base.yaml")
    wait_for(lambda: receiver.tried("/ping"))
