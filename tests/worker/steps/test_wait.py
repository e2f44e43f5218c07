import asyncio
import threading

import pytest
import trustme

from dagu_common import clock
from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.fields import parse
from dagu_worker.steps import wait
from tests.support.actions import act
from tests.support.servers import WebServer, server_context
from tests.support.waiting import free_port, wait_for

OFTEN = {"poll_interval": "10ms"}


def test_the_end_of_a_wait_follows_from_its_options_and_its_start():
    until = parse(wait.UntilOptions, {"until": "1970-01-01T02:00:05+02:00"})
    assert wait.end_of(parse(wait.DurationOptions, {"duration": "1m1.5s"}), 100) == 61_600
    assert (wait.end_of(until, 100), wait.end_of(until, 9000)) == (5000, 9000)


@pytest.mark.parametrize(
    ("model", "options", "error"),
    [
        (wait.DurationOptions, {"duration": "30"}, "not a duration"),
        (wait.DurationOptions, {"duration": ""}, "not a duration"),
        (wait.UntilOptions, {"until": "2030-01-02 03:04"}, "needs an offset"),
        (wait.FileOptions, {"path": "a", "poll_interval": "0"}, "at least 1ms"),
        (wait.HttpOptions, {"url": "localhost/health"}, "http://"),
    ],
)
def test_a_wait_that_is_unclear_is_refused(model, options, error):
    with pytest.raises(InvalidError, match=error):
        parse(model, options)


def test_a_wait_follows_a_clock_that_jumps_either_way(monkeypatch):
    monkeypatch.setattr(wait, "_NAP", 1)
    readings = [0, clock.DAY - 1, -clock.DAY, 2 * clock.DAY]
    asyncio.run(wait.sleep_until(clock.DAY, lambda: readings.pop(0)))
    assert readings == []


@pytest.mark.long
def test_a_wait_for_a_time_ends_then_or_at_its_timeout(run):
    end = clock.to_datetime(clock.now() + 300)
    done = act(
        run,
        past=("wait.until", {"until": "2001-01-01T00:00:00Z"}),
        short=("wait.duration", {"duration": "10ms"}),
        soon=("wait.until", {"until": end.isoformat()}),
        long=("wait.duration", {"duration": "1h"}, {"timeout_sec": 1}),
    )
    assert done.json("past") and done.json("short") and done.json("soon")
    assert done.ran.step("soon").finished_at >= clock.to_instant(end)
    assert "timed out" in done.error("long")


@pytest.mark.long
def test_a_wait_for_a_file_sees_it_come_and_go_and_can_be_stopped(run):
    dag, run_id = run.start(
        """
        type: chain
        working_dir: $HERE
        steps:
          - {id: comes, action: wait.file, with: {path: flag, poll_interval: 10ms}}
          - {id: goes, action: wait.file, with: {path: flag, state: missing, poll_interval: 10ms}}
          - {id: never, action: wait.file, with: {path: flag, poll_interval: 1h}}
        """
    )

    def waiting(step):
        wait_for(lambda: b"Waiting" in run.site.log(dag, step, run_id, "stderr"))

    waiting("comes")
    (run.here / "flag").touch()
    waiting("goes")
    (run.here / "flag").unlink()
    waiting("never")
    states = [step.state for step in run.stop(dag, run_id).found.status.steps]
    assert states == [pb.SUCCEEDED, pb.SUCCEEDED, pb.ABORTED]


@pytest.mark.long
def test_a_server_is_asked_until_it_gives_the_status(run):
    released = threading.Event()
    with WebServer() as web:
        answers = [lambda _: released.wait(60), lambda _: None, *[lambda it: it.begin(503, {})] * 2]
        web.routes["/"] = lambda handler: answers.pop(0)(handler) if answers else handler.begin(204, {})
        web.routes["/moved"] = (302, {"Location": "/fine"}, b"")
        asking = {"method": "POST", "headers": {"X-Who": "me"}, "body": "hi", "request_timeout": "500ms"}
        done = act(
            run,
            ready=("wait.http", {"url": web.url, "status": 204, **asking, **OFTEN}),
            followed=("wait.http", {"url": f"{web.url}/moved"}),
            redirect=("wait.http", {"url": f"{web.url}/moved", "status": 302}),
        )
        released.set()
    assert done.json("ready")["polls"] >= 5 and done.json("followed") and done.json("redirect")
    assert {(each.method, each.headers["X-Who"], each.body) for each in web.requests[:5]} == {
        ("POST", "me", b"hi")
    }
    log = done.ran.out("ready", "stderr")
    assert "did not answer within 500ms" in log and log.count("answered 503, not 204") == 1


@pytest.mark.long
def test_a_server_that_is_down_or_untrusted_is_not_ready_and_the_log_says_why(run):
    with WebServer(server_context(trustme.CA())) as web:
        dag, run_id = run.start(
            f"""
            type: graph
            steps:
              - {{id: down, action: wait.http, with: {{url: "http://127.0.0.1:{free_port()}"}}}}
              - {{id: untrusted, action: wait.http, with: {{url: "{web.url}"}}}}
              - {{id: lax, action: wait.http, with: {{url: "{web.url}", skip_tls_verify: true}}}}
            """
        )
        wait_for(lambda: b"Connection refused" in run.site.log(dag, "down", run_id, "stderr"))
        wait_for(lambda: b"not trusted" in run.site.log(dag, "untrusted", run_id, "stderr"))
        wait_for(lambda: run.site.log(dag, "lax", run_id, "stdout"))
        ran = run.stop(dag, run_id)
    assert [step.state for step in ran.found.status.steps] == [pb.ABORTED, pb.ABORTED, pb.SUCCEEDED]
