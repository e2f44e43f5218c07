"""The UI and the API through a real nginx."""

import re
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest
import trustme

from dagu_coordinator.web import login_throttle
from tests.support.api import Api, serving
from tests.support.nginx import Nginx
from tests.support.waiting import free_port

pytestmark = pytest.mark.long

STEPS = "steps: [{id: say, run: 'true'}]"
LOGIN = {"DAGU_AUTH_TOKENS": "right"}
TRUSTING = {"DAGU_TRUSTED_PROXIES": "127.0.0.1"}
HOSTS = {
    "default": "",
    "name": "proxy_set_header Host $host;",
    "whole": "proxy_set_header Host $http_host;",
    "forwarded": "proxy_set_header X-Forwarded-Host $host;",
}
# The prefix, what follows the address in `proxy_pass`, and the settings.
PLACES = {
    "root": ("", ";", {}),
    "kept": ("/ops", ";", {"DAGU_BASE_PATH": "/ops"}),
    "kept-public": ("/ops", ";", {"DAGU_PUBLIC_URL": "{}/ops"}),
    "stripped-public": ("/ops", "/;", {"DAGU_PUBLIC_URL": "{}/ops"}),
    "stripped-both": ("/ops", "/;", {"DAGU_PUBLIC_URL": "{}/ops", "DAGU_BASE_PATH": "/ops"}),
    "stripped-header": ("/ops", "/; proxy_set_header X-Forwarded-Prefix /ops;", TRUSTING),
}


def start_nginx(site, server, http="", *, tls=False):
    if tls:
        trustme.CA().issue_cert("dagu.test").private_key_and_cert_chain_pem.write_to_path(site.tmp / "pem")
        server += f"\nssl_certificate {site.tmp}/pem; ssl_certificate_key {site.tmp}/pem;"
    nginx = Nginx(site.tmp, server, http, "ssl" if tls else "")
    scheme = "https" if tls else "http"
    nginx.url, nginx.origin = f"{scheme}://127.0.0.1:{nginx.port}", f"{scheme}://dagu.test:{nginx.port}"
    return nginx


@contextmanager
def proxied(site, directives=";", prefix="", *, tls=False, upstream=False, **variables):
    """A browser's view of the server. `{}` in a setting is the proxy's origin."""
    site.write("plain", STEPS)
    port = free_port()
    server = f"location {prefix}/ {{ proxy_pass http://{'backend' if upstream else f'127.0.0.1:{port}'}"
    http = f"upstream backend {{ server 127.0.0.1:{port}; }}"
    with start_nginx(site, f"{server}{directives} }}", http, tls=tls) as nginx:
        variables = {name: value.format(nginx.origin) for name, value in variables.items()}
        headers = {"Host": f"dagu.test:{nginx.port}", "User-Agent": "Mozilla/5.0"}
        with (
            serving(site, DAGU_PORT=str(port), DAGU_HEADLESS="false", **variables),
            Api(nginx.url + prefix, headers=headers, auth=("ops", "right")) as api,
        ):
            api.origin = nginx.origin
            yield api


def from_page(origin):
    return {"Origin": origin, "Referer": f"{origin}/"}


def check_everything(api, prefix):
    page = api.get(f"{api.url}/dags/plain")
    links = set(re.findall(r'(?:href|src)="([^"#][^"]*)"', page.text))
    assert page.status_code == 200
    assert links and all(link.startswith(f"{prefix}/") for link in links)
    assert api.get(f"{api.url}/").status_code == 200
    assert api.get(f"{api.url}/assets/live.js", headers={"Origin": api.origin}).status_code == 200
    assert api.get(f"{api.url}/system/").headers["location"] == f"{prefix}/system"
    assert api.read("/openapi.json")["servers"] == [{"url": f"{prefix}/api/v1"}]
    api.call("GET", "/health", auth=None)

    api.call("POST", "/dags/plain/enqueue", json={}, headers=from_page(api.origin))
    dequeue = "/dag-runs/plain/latest/dequeue"
    for other in ("http://other.test", "http://dagu.test:1", "null"):
        for kind in ("text/plain", "application/x-www-form-urlencoded", "multipart/form-data"):
            api.refused(
                "POST", dequeue, 403, content="{}", headers={**from_page(other), "Content-Type": kind}
            )
        asking = {**from_page(other), "Access-Control-Request-Method": "POST"}
        api.refused("OPTIONS", dequeue, 403, headers=asking)
        api.refused("GET", dequeue, 403, headers={"Referer": f"{other}/"})
        api.refused("GET", "/dags", 403, headers=from_page(other))
    api.refused("GET", dequeue, 403)
    api.refused("POST", dequeue, 403, json={}, headers={"Origin": "http://other.test"})
    api.call("GET", dequeue, headers={"User-Agent": "curl"})


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize("place", PLACES)
def test_our_pages_work_and_other_sites_are_refused(site, place, host):
    prefix, passing, variables = PLACES[place]
    with proxied(site, passing + HOSTS[host], prefix, upstream=True, **LOGIN, **variables) as api:
        check_everything(api, prefix)


@pytest.mark.parametrize("place", ["root", "stripped-public"])
def test_tls_may_end_at_the_proxy(site, place):
    prefix, passing, variables = PLACES[place]
    with proxied(site, passing, prefix, tls=True, **LOGIN, **variables) as api:
        check_everything(api, prefix)


@pytest.mark.parametrize("host", HOSTS)
def test_an_open_server_acts_only_for_its_public_name(site, host):
    with proxied(site, "/;" + HOSTS[host], "/ops", DAGU_PUBLIC_URL="{}/ops", **TRUSTING) as api:
        check_everything(api, "/ops")
        api.send_json("/dags/plain/enqueue")
        api.call("GET", "/dag-runs/plain/latest/dequeue", headers={"Referer": f"{api.origin}/ops/"})
        rebound = {"Host": "other.test"}
        api.refused(
            "POST", "/dags/plain/start", 403, json={}, headers=rebound | from_page("http://other.test")
        )
        if host != "default":  # Which hides the name from us.
            api.refused("GET", "/dags", 403, headers=rebound)


@pytest.mark.parametrize(("trusted", "neighbour"), [("127.0.0.0/31", 200), ("192.0.2.1", 429)])
def test_failed_logins_count_against_the_client_of_a_trusted_proxy(site, monkeypatch, trusted, neighbour):
    def log_in(address, password, claimed):
        transport = httpx.HTTPTransport(local_address=address, verify=False)
        with Api(api.url, transport=transport, auth=("ops", password)) as client:
            return client.get("/dags", headers={"X-Forwarded-For": claimed}).status_code

    monkeypatch.setattr(login_throttle, "SECONDS_PER_FAILURE", 1000)
    appending = "; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;"
    with proxied(site, appending, **LOGIN, DAGU_TRUSTED_PROXIES=trusted) as api:
        statuses = [log_in("127.0.0.2", "wrong", f"192.0.2.{n}") for n in range(login_throttle.BURST + 1)]
        assert statuses == [401] * login_throttle.BURST + [429]
        assert log_in("127.0.0.3", "right", "127.0.0.2") == neighbour


def test_the_documented_settings_carry_large_bodies_and_logs(site):
    section = (Path(__file__).parents[4] / "docs/deployment.md").read_text().split("## Behind a reverse")[1]
    config, server = re.findall(r"(?s)```\w+\n(.*?)```", section)[:2]
    site.configure(config)
    site.write("plain", STEPS)
    site.write("loud", "steps: [{id: say, name: 'a/b 100%?', run: seq 1000000}]")
    server = server.replace("8080", str(site.web().port))
    with (
        start_nginx(site, server, tls=True) as nginx,
        Api(
            f"{nginx.url}/dagu", headers={"Host": "example.com"}, auth=("ops", "a-long-random-password")
        ) as api,
    ):
        api.call("POST", "/dags/loud/start", json={}, headers=from_page("https://example.com"))
        api.send_json("/dags/validate", spec=f"{STEPS}\n#{'x' * (3 << 19)}")
        site.finished("loud")
        path = "/dag-runs/loud/latest/steps/a%2Fb%20100%25%3F/log/download"
        written = "".join(f"{n + 1}\n" for n in range(1_000_000)).encode()
        assert api.get(path).content == written
        part = api.get(path, headers={"Range": "bytes=-8"})
        assert (part.status_code, part.content) == (206, written[-8:])
        assert not list((nginx.directory / "proxy").iterdir())
        assert api.get("/metrics").text.endswith("\n")
