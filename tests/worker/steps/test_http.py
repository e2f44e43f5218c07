import email
import email.policy
import json
import os
import random
import threading

import pytest
import trustme

from dagu_common.errors import InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.workflow.fields import parse
from dagu_worker.steps.http.request import Options
from tests.support.servers import WebServer, server_context
from tests.support.waiting import free_port, wait_for

SECRET = "secrets: [{name: KEY, provider: env, key: TOKEN}]"


@pytest.fixture
def web():
    with WebServer() as server:
        yield server


def request(stage, url, options="", top="", **params):
    """The step's status and stdout."""
    name, status = stage.play(
        f"{top}\nsteps: [{{id: call, action: http.request, with: {{url: '{url}', {options}}}}}]", **params
    )
    return status.steps[0], stage.log(name, "call")


def test_a_request_carries_its_method_headers_query_and_body(stage, web):
    web.routes["/items"] = (201, {"X-Answer": "yes"}, b"made")
    options = r"""method: post, headers: {X-Who: "${params.who}"}, query: {q: "a&b=c", n: [1, 2]}, """
    step, printed = request(
        stage, f"{web.url}/items?kept=1", options + r"body: 'costs \$9'", "params: {who: x}", who="zoë"
    )
    (seen,) = web.requests
    assert (seen.method, seen.path, seen.body) == ("POST", "/items?kept=1&q=a%26b%3Dc&n=1&n=2", b"costs $9")
    assert seen.headers["X-Who"].encode("latin-1").decode() == "zoë"
    assert step.state == pb.SUCCEEDED
    assert printed.startswith(b"201 Created\n") and b"\nX-Answer: yes\n" in printed
    assert printed.endswith(b"\nmade")


def test_a_map_is_sent_as_json_in_which_values_stay_text(stage, web):
    body = "method: PUT, body: {n: 3, quoted: '3', ok: true, text: '${params.text}'}"
    request(stage, web.url, body, "params: {text: x}", text='", "admin": "1')
    assert json.loads(web.requests[0].body) == {"n": 3, "quoted": "3", "ok": True, "text": '", "admin": "1'}
    assert web.requests[0].headers["Content-Type"] == "application/json"


def test_a_map_is_url_encoded_when_its_header_says_so(stage, web):
    kind = "application/x-www-form-urlencoded; charset=utf-8"
    options = f"method: POST, headers: {{content-type: {kind}}}, "
    body = "body: {v: 1.10, ok: true, none: null, n: [1, 2], text: '${params.text}'}"
    request(stage, web.url, options + body, "params: {text: x}", text="é &admin=1")
    assert web.requests[0].body == b"v=1.10&ok=true&none=&n=1&n=2&text=%C3%A9+%26admin%3D1"
    assert web.requests[0].headers.get_all("Content-Type") == [kind]


@pytest.mark.parametrize("given", [{"body": {"a": {"b": "c"}}}, {"body": ["a"]}, {"form": {"a": "b"}}])
def test_what_cannot_be_url_encoded_is_refused(given):
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    with pytest.raises(InvalidError, match="URL-encoded"):
        parse(Options, {"url": "http://127.0.0.1", "headers": headers, **given})


def test_older_forms_make_the_same_request(stage, web):
    web.routes["/old"] = (200, {}, b"[1]")
    name, status = stage.play(
        f"""
        steps:
          - name: a
            executor:
              type: http
              config: {{silent: true, json: true, skipTLSVerify: true, query: {{k: v}}}}
            command: POST {web.url}/old
          - name: b
            executor: http
            command: POST {web.url}/old
            script: '{{"timeout": 50, "silent": true, "json": true, "query": {{"k": "v"}}}}'
        """
    )
    assert status.state == pb.SUCCEEDED, status.error
    assert [each[:2] for each in web.requests] == [("POST", "/old?k=v")] * 2
    assert json.loads(stage.log(name, "a")) == json.loads(stage.log(name, "b")) == {"body": [1]}


def test_an_error_status_fails_the_step_and_is_shown_even_when_silent(stage, web):
    web.routes["/"] = (503, {}, b"<h1>later</h1>")
    step, printed = request(stage, web.url, "silent: true, format: json")
    assert (step.state, step.exit_code) == (pb.FAILED, 1)
    assert step.error.endswith("answered 503 Service Unavailable")
    assert json.loads(printed).items() >= {"status_code": 503, "body": "<h1>later</h1>"}.items()


def test_later_steps_read_the_response(stage, web):
    web.routes["/"] = (200, {}, b'{"user": {"id": 7}}')
    name, _ = stage.play(
        f"""
        steps:
          - {{id: get, action: http.request, with: {{url: "{web.url}", format: json}}, output: R}}
          - id: use
            depends: get
            run: echo "${{R.status_code}} ${{R.body.user.id}} ${{steps.get.outputs.body}}"
        """
    )
    assert stage.log(name, "use") == b'200 7 {"user": {"id": 7}}\n'


def test_a_download_replaces_its_file_only_when_whole(stage, web, tmp_path):
    data = random.Random(1).randbytes(5_000_000)
    web.routes["/whole"], web.routes["/gone"] = (200, {}, data), (404, {}, b"no")
    web.routes["/cut"] = (200, {"Content-Length": 100}, b"part")
    for path, state in (("whole", pb.SUCCEEDED), ("gone", pb.FAILED), ("cut", pb.FAILED)):
        step, _ = request(stage, f"{web.url}/{path}", "output: new/file", f"working_dir: {tmp_path}")
        assert step.state == state and "internal" not in step.error
        assert [each.read_bytes() == data for each in (tmp_path / "new").iterdir()] == [True]


def test_a_download_keeps_a_link_and_a_mode_and_replaces_only_a_regular_file(stage, web, tmp_path):
    private, link, pipe = tmp_path / "private", tmp_path / "link", tmp_path / "pipe"
    private.touch(0o600)
    link.symlink_to(private)
    os.mkfifo(pipe)

    assert request(stage, web.url, f"output: {link}")[0].state == pb.SUCCEEDED
    assert "it is not a regular file" in request(stage, web.url, f"output: {pipe}")[0].error

    assert (link.is_symlink(), private.read_bytes(), private.stat().st_mode & 0o777) == (True, b"ok", 0o600)
    assert pipe.is_fifo()


def test_json_with_half_an_emoji_is_passed_on(stage, web):
    web.routes["/"] = (200, {}, '{"cut": "é \\ud83d"}'.encode())
    assert json.loads(request(stage, web.url, "format: json")[1])["body"] == {"cut": "é \ud83d"}


def test_files_and_fields_are_uploaded_again_after_a_redirect(stage, web, tmp_path):
    data = random.Random(2).randbytes(300_000)
    (tmp_path / "report.bin").write_bytes(data)
    web.routes["/"] = (307, {"Location": "/there"}, b"")
    options = "method: POST, form: {note: hi}, files: {doc: report.bin}"
    assert request(stage, web.url, options, f"working_dir: {tmp_path}")[0].state == pb.SUCCEEDED
    seen = web.requests[1]
    head = f"Content-Type: {seen.headers['Content-Type']}\r\n\r\n".encode()
    parts = email.message_from_bytes(head + seen.body, policy=email.policy.HTTP).iter_parts()
    assert [(each.get_filename(), each.get_payload(decode=True)) for each in parts] == [
        (None, b"hi"),
        ("report.bin", data),
    ]


def test_credentials_do_not_follow_a_redirect_to_another_server(stage, web):
    with WebServer() as other:
        web.routes["/"] = (302, {"Location": other.url}, b"")
        request(stage, web.url, "headers: {Authorization: Bearer x}")
        assert "Authorization" in web.requests[0].headers
        assert "Authorization" not in other.requests[0].headers


def test_certificates_are_verified_unless_the_step_says_otherwise(stage):
    with WebServer(server_context(stage.authority)) as known, WebServer(server_context(trustme.CA())) as odd:
        assert request(stage, known.url, "silent: true")[1] == b"ok"
        assert "its certificate is not trusted" in request(stage, odd.url)[0].error
        assert request(stage, odd.url, "silent: true, skip_tls_verify: true")[1] == b"ok"


def test_a_body_is_streamed_and_a_stalled_one_holds_up_nothing_else(stage, web):
    release = threading.Event()

    def stall(handler):
        handler.begin(200, {})
        handler.wfile.write(b"first")
        release.wait(120)

    web.routes["/stall"] = stall
    name = stage.launch(f"steps: [{{id: a, action: http.request, with: {{url: '{web.url}/stall'}}}}]")
    wait_for(lambda: stage.log(name, "a").endswith(b"first"))
    assert request(stage, f"{web.url}/stall", "timeout: 0.2")[0].error.endswith("timed out after 0.2s")
    release.set()
    assert stage.finished(name).status.state == pb.SUCCEEDED


def test_secrets_reach_the_server_and_no_log(stage, web):
    web.routes["/"] = (401, {}, stage.env["TOKEN"].encode())
    options = "debug: true, query: {k: $KEY}, headers: {X-Key: $KEY, Authorization: Basic abcd}"
    step, printed = request(stage, web.url + "/?u=$KEY", options, f"{SECRET}\nlog_output: merged")
    assert web.requests[0].headers["X-Key"] == stage.env["TOKEN"]
    assert b"> X-Key: *******" in printed and b"abcd" not in printed
    assert "s3cr3t" not in printed.decode() + step.error + stage.service.log


@pytest.mark.parametrize(
    ("url", "options", "message"),
    [
        ("{closed}", "", "failed: Connection refused"),
        ("{web}/loop", "", "Exceeded maximum allowed redirects"),
        ("{web}/astray", "", "redirected to something that is not an http:// or https:// URL"),
        ("{web}", "output: '${UNSET}.csv'", "${UNSET} in output has no value"),
        ("{web}", "format: json", "the response is not valid JSON"),
        ("{web}", 'headers: {X-A: "a\\r\\nX-B: b"}', "the X-A header holds a line break"),
        ("{web}", "method: POST, body: abc, headers: {Content-Length: 1}", "Content-Length"),
        ("{web}", "files: {f: missing}", "missing: No such file or directory"),
        ("{web}", "files: {f: .}", "it is not a regular file"),
        ("${{UNSET}}/path", "", '"${UNSET}/path" is not an http:// or https:// URL'),
        ("http://127.0.0.1:99999", "", "is not an http:// or https:// URL"),
    ],
)
def test_a_failure_names_its_cause(stage, web, url, options, message):
    web.routes["/loop"] = (302, {"Location": "/loop"}, b"")
    web.routes["/astray"] = (302, {"Location": "http://127.0.0.1:99999/"}, b"")
    step, _ = request(stage, url.format(web=web.url, closed=f"http://127.0.0.1:{free_port()}"), options)
    assert (step.state, step.exit_code) == (pb.FAILED, 1)
    assert message in step.error and "internal" not in step.error
