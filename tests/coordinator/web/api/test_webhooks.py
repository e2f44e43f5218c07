import hmac
import json
from contextlib import closing
from itertools import count

import pytest

from dagu_coordinator.store import schedules
from tests.support.api import serving
from tests.support.site import Site

STEPS = "steps: [{id: only, action: noop}]"
_names = map("hook{}".format, count())


class Hook:
    def __init__(self, api, site, keys=""):
        self.api, self.site, self.name = api, site, next(_names)
        site.write(self.name, f"{keys}\n{STEPS}")
        self.path, self.managed = f"/webhooks/{self.name}", f"/dags/{self.name}/webhook"
        self.token = api.call("POST", self.managed, 201)["token"]

    def post(self, body=b"", headers=(), token=None):
        token = self.token if token is None else token
        given = [*headers, *([("Authorization", f"Bearer {token}")] if token else [])]
        return self.api.post(self.path, content=body, headers=given, auth=None)

    def passes(self, *arguments, **options):
        status = self.post(*arguments, **options).status_code
        assert status in (200, 401, 429)
        return status == 200

    def variables(self, *arguments):
        answer = self.post(*arguments).json()
        return json.loads(next(run for run in self.runs() if run.run_id == answer["dagRunId"]).variables)

    def runs(self):
        return self.site.runs(self.name)


def signed(secret, body, header="X-Dagu-Signature"):
    return [(header, f"sha256={hmac.new(secret.encode(), body, 'sha256').hexdigest()}")]


@pytest.fixture(scope="module")
def make_hook(tmp_path_factory):
    """On a server that asks everyone else for a login."""
    limits = {"DAGU_WEBHOOKS_MAX_PAYLOAD_SIZE": "1000", "DAGU_AUTH_TOKENS": "the-token-of-the-api"}
    with closing(Site(tmp_path_factory.mktemp("hooks"))) as site, serving(site, **limits) as api:
        api.auth = ("anyone", limits["DAGU_AUTH_TOKENS"])
        yield lambda keys="": Hook(api, site, keys)


def test_a_token_starts_its_own_dag_and_opens_nothing_else(make_hook):
    hook, other = make_hook(), make_hook()
    assert not any(hook.passes(token=each) for each in ("", other.token, "the-token-of-the-api"))
    answer = hook.post(headers=[("Host", "ci.example")]).json()
    assert [(run.dag, run.run_id, run.trigger_type) for run in hook.runs()] == [
        (answer["dagName"], answer["dagRunId"], "webhook")
    ]
    bearer = {"Authorization": f"Bearer {hook.token}"}
    hook.api.refused("POST", f"{hook.managed}/regenerate", 401, headers=bearer, auth=None)
    shown = hook.api.read(hook.managed)
    assert shown in hook.api.read("/webhooks")["webhooks"] and shown["lastUsedAt"]
    assert (
        hook.token
        not in f"{shown} {hook.site.installation.store.read(lambda tx: tx.rows('SELECT * FROM webhooks'))}"
    )


def test_a_webhook_is_replaced_disabled_and_deleted_at_once(make_hook):
    api = (hook := make_hook()).api
    assert "already" in api.refused("POST", hook.managed, 409)
    old, hook.token = hook.token, api.call("POST", f"{hook.managed}/regenerate")["token"]
    assert (hook.passes(token=old), hook.passes()) == (False, True)
    for enabled, status in ((False, 403), (True, 200)):
        assert api.send_json(f"{hook.managed}/toggle", enabled=enabled)["enabled"] is enabled
        assert hook.post().status_code == status
    api.call("DELETE", hook.managed, 204)
    assert hook.post().json()["message"] == api.refused("POST", "/webhooks/no-such-dag", 404, auth=None)


def test_a_signature_covers_the_body_in_each_mode(make_hook):
    hook, body = make_hook(), b'{"a": 1}'

    def change(what, **settings):
        return hook.api.send_json(f"{hook.managed}/hmac/{what}", **settings)

    assert "enable it first" in hook.api.refused("POST", f"{hook.managed}/hmac/regenerate", 400)
    secret = change("enable", authMode="token_and_hmac")["hmacSecret"]
    assert hook.passes(body, signed(secret, body))
    assert not hook.passes(body + b" ", signed(secret, body))
    assert not hook.passes(body, signed(secret, body), token="")
    change("configure", authMode="token_and_hmac", enforcementMode="observe")
    assert hook.passes(body)
    lax = {"authMode": "hmac_only", "enforcementMode": "observe"}
    assert "must be strict" in hook.api.refused("POST", f"{hook.managed}/hmac/configure", 400, json=lax)
    assert secret not in str(change("configure", authMode="hmac_only"))
    assert not hook.passes(body)
    assert not hook.passes(body, [("X-Dagu-Signature", b"sha256=\xff")])
    assert hook.passes(body, signed(secret, body, "X-Hub-Signature-256"), token="")
    change("regenerate")
    assert not hook.passes(body, signed(secret, body))
    change("disable")
    assert (hook.passes(token=""), hook.passes()) == (False, True)


def test_the_payload_is_the_member_of_that_name_or_else_the_body_and_keeps_its_digits(make_hook):
    hook = make_hook()
    payloads = {
        "": "{}",
        "[1, 2]": "[1, 2]",
        '{"ref": "main"}': '{"ref": "main"}',
        '{"payload": null}': "null",
        '{"x": {"payload": 1}, "payload" : {"é \\" }": [1.10, 0.12345678901234567890]},\n"y": "}"}': (
            '{"é \\" }":[1.10,0.12345678901234567890]}'
        ),
    }
    assert {body: hook.variables(body.encode())["WEBHOOK_PAYLOAD"] for body in payloads} == payloads


def test_only_the_chosen_headers_are_forwarded_and_never_a_credential(make_hook):
    hook = make_hook("webhook: {forward_headers: [X-Event, X-Absent]}")
    sent = [("x-event", "push"), ("X-EVENT", "tag"), ("X-Other", "no")]
    assert hook.variables(b"", sent)["WEBHOOK_HEADERS"] == '{"x-event":["push","tag"]}'
    assert hook.variables()["WEBHOOK_HEADERS"] == "{}"
    spec = f"webhook: {{forward_headers: Authorization}}\n{STEPS}"
    assert "holds a credential" in str(hook.api.send_json("/dags/validate", spec=spec))


def test_a_repeat_with_the_same_run_id_makes_no_second_run(make_hook):
    hook = make_hook()
    first, second = (hook.post(b'{"dagRunId": "deploy-1", "payload": 1}') for _ in range(2))
    assert (first.status_code, second.status_code, second.json()["code"]) == (200, 409, "already_exists")
    [firing] = hook.api.read(f"/dags/{hook.name}/triggers")["firings"]
    assert [run.run_id for run in hook.runs()] == [firing["dagRunId"]] == ["deploy-1"]


def test_a_call_that_is_malformed_or_too_large_says_so_and_makes_no_run(make_hook):
    hook, large = make_hook(), b'"%s"' % (b"x" * 999)
    bodies = [b"a=b", b'"\xff"', b"[NaN]", b"[" * 900, b'{"dagRunId": 7}', b'{"dagRunId": "../x"}']
    assert [hook.post(each).status_code for each in bodies] == [400] * len(bodies)
    assert "profiles" in hook.post(headers=[("X-Dagu-Profile", "prod")]).text
    for body in (large, iter([large[:600], large[600:]])):
        refused = hook.post(body)
        assert refused.status_code == 413 and "webhooks.max_payload_size" in refused.text
    assert hook.runs() == []
    assert hook.passes(large[:-2] + b'"')


def test_a_call_that_gets_no_run_is_told_why_and_so_is_whoever_looks(make_hook):
    hook = make_hook("overlap_policy: skip")
    assert hook.passes()
    assert (hook.post().status_code, hook.post().json()["code"]) == (409, "skipped")
    hook.site.write(hook.name, "steps: 7")
    assert hook.post().status_code == 503
    reasons = [each["reason"] for each in hook.api.read(f"/dags/{hook.name}/triggers")["firings"]]
    assert reasons == ["invalid_run", "guard_blocked", "guard_blocked", ""]


def test_a_caller_is_told_to_come_back_while_the_file_is_missing(make_hook):
    hook = make_hook("name: known-otherwise")
    path, store = hook.site.dags / f"{hook.name}.yaml", hook.site.installation.store
    store.write(lambda tx: schedules.ensure_dag(tx, "known-otherwise", str(path)))
    away = path.rename(hook.site.root / "away")
    assert (hook.passes(token="wrong"), hook.post().status_code) == (False, 503)
    away.rename(path)
    assert hook.passes()


def test_wrong_tokens_use_up_nothing_and_right_ones_only_their_own_webhooks_rate(site):
    with serving(site, DAGU_WEBHOOKS_MAX_PER_MINUTE="2") as api:
        hook, other = Hook(api, site), Hook(api, site)
        assert any(hook.post(token="stale").status_code == 429 for _ in range(100))
        assert [hook.post().status_code for _ in range(3)] == [200, 200, 429]
        assert 0 < int(hook.post().headers["Retry-After"]) <= 30
        assert other.passes()
