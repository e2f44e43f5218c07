import logging
import os
import re

import pytest

from dagu_common.config import load_config
from dagu_common.errors import DaguError
from dagu_coordinator.web import login_throttle
from dagu_coordinator.web.authentication import PASSWORD_FILE, required_credentials
from tests.support.api import serving
from tests.support.site import Site

STEPS = "steps:\n  - run: 'true'\n"
LOGIN = {"DAGU_AUTH_BASIC_USERNAME": "ops", "DAGU_AUTH_BASIC_PASSWORD": "pä:ss", "DAGU_AUTH_TOKENS": "t1,t2"}
BROWSER = {"User-Agent": "Mozilla/5.0"}


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Open, on loopback, with pages."""
    site = Site(tmp_path_factory.mktemp("opened"))
    site.write("plain", STEPS)
    with serving(site, DAGU_HEADLESS="false") as api:
        yield api


@pytest.mark.parametrize("host", ["localhost:1", "LOCALHOST", "127.0.0.1", "[::1]:8080", "dagu.localhost"])
def test_loopback_names_need_no_login(opened, host):
    opened.call("GET", "/dags", headers={"Host": host})


@pytest.mark.parametrize(
    "host", ["other.test", "localhost.other.test", "127.0.0.1.other.test:80", "a@localhost"]
)
def test_any_other_host_reaches_only_health(opened, host):
    for path in ("/dags", "/metrics", "/openapi.json", f"{opened.url}/"):
        assert "Host" in opened.refused("GET", path, 403, headers={"Host": host})
    assert opened.call("GET", "/health", headers={"Host": host})["status"] == "healthy"


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"},
        {"Sec-Fetch-Site": "same-site"},
        {"Sec-Fetch-Site": "none"},
    ],
)
def test_another_site_can_change_nothing(opened, headers):
    run_id = opened.send_json("/dags/plain/enqueue")["dagRunId"]
    for method, path in [
        ("POST", "/dags/plain/start"),
        ("DELETE", "/dags/plain"),
        ("GET", "/dag-runs/plain/latest/dequeue"),
        ("GET", "/dag-runs/plain/latest/dequeu%65"),
        ("GET", "/dag-runs/plain/latest/dequeue%0A"),
        ("GET", f"{opened.url}/api/v2/dag-runs/plain/latest/dequeue"),
    ]:
        assert "another site" in opened.refused(method, path, 403, headers=headers)
    assert (opened.run("plain")["dagRunId"], opened.run("plain")["status"]) == (run_id, 5)


def test_a_browser_that_sends_no_origin_dequeues_only_from_our_pages(opened):
    opened.send_json("/dags/plain/enqueue")
    path = "/dag-runs/plain/latest/dequeue"
    opened.refused("GET", path, 403, headers=BROWSER)
    opened.refused("GET", path, 403, headers={**BROWSER, "Referer": f"http://other.test/{opened.url}"})
    opened.call("GET", path, headers={**BROWSER, "Referer": f"{opened.url}/runs"})


def test_our_own_pages_may_act_and_other_sites_may_link_but_not_embed(opened):
    opened.call("POST", "/dags/plain/enqueue", headers={"Origin": opened.url})
    proxied = {"Origin": "https://dagu.test", "Sec-Fetch-Site": "same-origin"}
    opened.call("POST", "/dags/plain/enqueue", headers=proxied)
    opened.call("GET", "/dags", headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate"})
    opened.refused("GET", "/dags", 403, headers={"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"})


@pytest.mark.parametrize("path", ["/", "/api/v1/dags", "/api/v1/nothing", "/api/v1/dags/a%00"])
def test_every_answer_carries_the_content_security_policy(opened, path):
    headers = opened.get(opened.url + path).headers
    assert {"default-src 'self'", "frame-ancestors 'none'"} <= set(
        headers["content-security-policy"].split("; ")
    )
    assert "unsafe" not in headers["content-security-policy"]
    assert headers["x-content-type-options"] == "nosniff"


def test_a_body_past_the_limit_is_refused_whether_or_not_it_says_its_length(opened):
    pieces = [b'{"spec": "', *[b"x" * 2**20] * 4, b'"}']
    for content in (b"".join(pieces), iter(pieces)):
        request = {"content": content, "headers": {"Content-Type": "application/json"}}
        assert "limit of 4 MiB" in opened.refused("POST", "/dags/validate", 413, **request)


def test_configured_credentials_are_enforced_on_loopback_too(site):
    with serving(site, **LOGIN, DAGU_HEADLESS="false") as api:
        for path in (
            "/dags",
            "/metrics",
            "/openapi.json",
            "/health/",
            f"{api.url}/",
            f"{api.url}/api/v2/dags",
        ):
            assert api.call("GET", path, 401)["code"] == "unauthorized"
        assert api.get("/dags").headers["www-authenticate"].startswith("Basic ")
        api.read("/health")
        api.call("GET", "/dags", auth=("ops", "pä:ss"), headers={"Host": "dagu.test"})
        api.call("GET", "/dags", headers={"Authorization": "bearer t2"})
        api.call("GET", "/dags", auth=("anyone", "t1"))
        api.refused("POST", "/dags", 403, auth=("ops", "pä:ss"), headers={"Origin": "http://other.test"})
        api.refused("GET", "/dags", 401, auth=("admin", "pä:ss"))
        for wrong in ("Bearer t", "Bearer", "Basic !", "Digest t1"):
            api.refused("GET", "/dags", 401, headers={"Authorization": wrong})


def test_repeated_failed_logins_are_slowed_and_then_forgiven(site, monkeypatch):
    throttle = login_throttle.Throttle(seconds_each=1000)
    monkeypatch.setattr("dagu_coordinator.web.request_checks.Throttle", lambda: throttle)
    with serving(site, **LOGIN) as api:
        statuses = [
            api.get("/dags", auth=("ops", "wrong")).status_code for _ in range(login_throttle.BURST + 1)
        ]
        assert statuses == [401] * login_throttle.BURST + [429]
        right = api.get("/dags", auth=("ops", "pä:ss"), headers={"X-Forwarded-For": "192.0.2.1"})
        assert (right.status_code, right.json()["code"]) == (429, "rate_limited")
        assert int(right.headers["retry-after"]) > 0
        api.read("/health")
        monkeypatch.setattr(throttle, "_seconds_each", 2000)  # Widens the allowance, as time would.
        api.call("GET", "/dags", auth=("ops", "pä:ss"))


def test_the_throttle_counts_each_network_apart_and_stays_bounded():
    slowed = login_throttle.Throttle()
    for n in range(login_throttle.BURST):
        assert slowed.wait("2001:db8::1", 0) == 0
        slowed.count(f"2001:db8::{n}", 0)
    assert slowed.wait("2001:db8::ffff", 0) == login_throttle.SECONDS_PER_FAILURE
    assert (
        slowed.wait("2001:db8::1", login_throttle.SECONDS_PER_FAILURE) == slowed.wait("2001:db8:1::1", 0) == 0
    )
    for n in range(login_throttle.MAX_ADDRESSES):
        slowed.count(f"10.0.{n // 256}.{n % 256}", 0)
    assert slowed.wait("2001:db8::1", 0) == 0


@pytest.mark.parametrize(
    ("config", "is_open"),
    [
        ("host: localhost", True),
        ("host: '::1'", True),
        ("{host: 0.0.0.0, auth: {mode: none}}", True),
        ("host: 0.0.0.0", False),
        ("host: dagu.test", False),
        ("auth: {mode: basic}", False),
        ("auth: {mode: builtin}", False),
        ("auth: {mode: None}", False),
        ("auth: {basic: {username: ops}}", False),
        ("auth: {oidc: {issuer: x}}", False),
        ("auth: {token: {value: x}}", False),
    ],
)
def test_only_loopback_or_an_explicit_none_is_open(site, config, is_open):
    site.configure(config)
    (site.home / "data").mkdir()
    credentials = required_credentials(load_config({}, site.env))
    assert (credentials is None) == is_open
    assert is_open or not any(map(credentials.accept, (b"Basic YWRtaW46", b"Basic Og==", b"Bearer ", b"")))


def test_a_generated_password_is_shown_once_and_kept_private(site, caplog):
    path = site.home / "data" / PASSWORD_FILE
    caplog.set_level(logging.INFO, "dagu")
    for _ in range(2):
        with serving(site, DAGU_AUTH_MODE="basic") as api:
            api.refused("GET", "/dags", 401)
            api.call("GET", "/dags", auth=("admin", password := path.read_text().strip()))
    assert path.stat().st_mode & 0o777 == 0o600
    assert sum(password in str(vars(record)) for record in caplog.records) == 1

    path.write_text("")
    with pytest.raises(DaguError, match="is empty"), serving(site, DAGU_AUTH_MODE="basic"):
        pass


CHANGES = {
    "write_dags": {
        "POST /dags",
        "DELETE /dags/{fileName}",
        "PUT /dags/{fileName}/spec",
        "POST /dags/{fileName}/rename",
        "POST /import/crontab",
    },
    "both": {"POST /dag-runs", "POST /dag-runs/enqueue"},
}


@pytest.mark.parametrize("permission", ["write_dags", "run_dags"])
def test_every_route_that_changes_something_needs_its_permission(site, permission):
    site.write("plain", STEPS)
    with serving(site, **{f"DAGU_PERMISSIONS_{permission.upper()}": "false"}) as api:
        paths = api.read("/openapi.json")["paths"]
        routes = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
        changing = {route for route in routes if not route.startswith("GET") or route.endswith("dequeue")}
        own = CHANGES["write_dags"]
        needing = own if permission == "write_dags" else changing - own - {"POST /dags/validate"}
        for route in needing | CHANGES["both"]:
            named = route.replace("{dagRunId}", "latest")
            method, path = re.sub(r"\{\w+\}", "plain", named).split()
            body = {"start": "2024-01-01", "end": "2024-01-01"} if "backfill" in path else {"spec": STEPS}
            assert permission in api.refused(method, path, 403, json=body), route
        assert api.read("/dag-runs")["dagRuns"] == []
        assert api.send_json("/dags/validate", spec=STEPS)["valid"]


def test_a_server_that_may_not_write_opens_no_file_that_a_spec_names(site):
    spec = f"params: {{schema: {site.tmp}/absent.json}}\n{STEPS}"
    for allowed in (True, False):
        with serving(site, DAGU_PERMISSIONS_WRITE_DAGS=str(allowed)) as api:
            assert ("absent.json" in str(api.send_json("/dags/validate", spec=spec)["errors"])) == allowed


def test_no_name_leads_out_of_the_dag_folder(api, site):
    outside = site.home / "outside.yaml"
    outside.write_text(STEPS)
    for name in ("../outside", str(outside), "..\\outside", ".hidden", "..", "", "é" * 128):
        api.refused("POST", "/dags", 400, json={"name": name})
    for name in ("..%2Foutside", "..%252Foutside", str(outside).replace("/", "%2F"), "%2E%2E", "x" * 5000):
        api.refused("GET", f"/dags/{name}/spec", 404)
        api.refused("POST", f"/dags/{name}/enqueue", 404)
        api.refused("DELETE", f"/dags/{name}", 404)

    (site.dags / "link.yaml").symlink_to(outside)
    api.call("PUT", "/dags/link/spec", json={"spec": "group: changed\n" + STEPS})
    assert outside.read_text() == STEPS


@pytest.mark.parametrize("folder", ["home", "link"])
def test_settings_files_stay_private_even_inside_the_dag_folder(site, folder):
    base = """
        env: [TOKEN: hush-env]
        smtp: {password: hush-smtp}
        defaults: {env: [KEY: hush-default], preconditions: [test hush-condition]}
        handler_on:
          failure: {run: echo hush-handler}
    """
    site.configure(base, "base.yaml")
    (site.home / "plain.yaml").write_text(STEPS)
    (site.root / "link").symlink_to(site.home)
    with serving(site, DAGU_DAGS_DIR=str(site.root / folder)) as api:
        api.send_json("/dags/plain/enqueue")
        run = "/dag-runs/plain/latest"
        for path in ("/dags", "/dags/plain", "/dags/plain/spec", "/dags/plain/dag-runs", run, f"{run}/spec"):
            assert "hush" not in str(api.read(path)), path
        assert "hush" not in str(api.send_json("/dags/validate", spec=STEPS))
        for method, path in (("GET", "base/spec"), ("POST", "base/enqueue"), ("DELETE", "base.yaml")):
            api.refused(method, f"/dags/{path}", 404)
        assert "settings file" in api.refused("POST", "/dags", 400, json={"name": "config"})
    assert "config.yaml" not in os.listdir(site.home)
