"""Requests as proxies leave them. test_nginx.py has a real one."""

import pytest

from dagu_common.config import load_config
from dagu_common.errors import InvalidError
from dagu_coordinator.web.other_sites import OwnSite
from dagu_coordinator.web.reverse_proxy import Arrival, Proxies
from tests.support.api import serving

PAGE = "http://dagu.test:81"
BUTTON = {"origin": PAGE, "referer": f"{PAGE}/", "content-type": "application/json"}


def settings(**values):
    return load_config(values, {"DAGU_HOME": "/nonexistent"})


def arrive(config, path="/", peer="10.0.0.1", **headers):
    sent = [(f"x-{name.replace('_', '-')}".encode(), value.encode()) for name, value in headers.items()]
    return Proxies(config).arrival({"client": (peer, 1), "path": path, "headers": sent})


def accepts(headers, host="127.0.0.1:8080", public_url="", forwarded=(), *, checks_names=False):
    arrival = Arrival("", list(forwarded), "", "/api/v1/dags/a/start")
    own = OwnSite(public_url, checks_names=checks_names)
    return not own.is_foreign({"method": "POST"}, {**headers, "host": host}, arrival)


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("HTTPS://Dagu.Test:443/Ops/", "https://dagu.test/Ops"),
        ("http://[0:0::1]:81/", "http://[::1]:81"),
        ("http://bücher.test", "http://xn--bcher-kva.test"),
    ],
)
def test_a_public_url_is_kept_as_a_browser_would_write_it(written, read):
    assert settings(public_url=written).public_url == read


@pytest.mark.parametrize(
    ("key", "value", "reason"),
    [
        *(
            ("public_url", url, "expected a URL such as")
            for url in ("a.test", "/dagu", "ftp://a", "http://", "http://a:x", "http://a/?b", "http://[")
        ),
        *(("public_url", f"http://a{path}", "a plain path") for path in ("//b", "/b/..", "/%2f", "/b\\c")),
        ("public_url", "http://ops:hush@a.test", "a user name or a password$"),
        *(
            ("trusted_proxies", each, "an IP address or a range")
            for each in ("proxy", "*", "::1,10.0.0.0/33")
        ),
    ],
)
def test_a_bad_value_is_refused_with_its_source(key, value, reason):
    with pytest.raises(InvalidError, match=f"^--{key.replace('_', '-')}: .*{reason}"):
        settings(**{key: value})


def test_dagus_spelling_of_trusted_proxies_is_read(site):
    site.configure("ip_access: {trusted_proxies: [10.1.2.3/8, '::1']}")
    assert load_config({}, site.env).trusted_proxies == ("10.0.0.0/8", "::1/128")


@pytest.mark.parametrize(
    ("peer", "chain", "client"),
    [
        ("192.0.2.9", "192.0.2.1", "192.0.2.9"),
        ("10.0.0.1", "192.0.2.1", "192.0.2.1"),
        ("::ffff:10.0.0.1", "192.0.2.1:4711", "192.0.2.1"),
        ("fd00::1", "[2001:db8::1]:4711", "2001:db8::1"),
        ("10.0.0.1", "192.0.2.66, 192.0.2.1, 10.0.0.2", "192.0.2.1"),
        ("10.0.0.1", "192.0.2.66, not:an:address, 10.0.0.2", "10.0.0.2"),
        ("10.0.0.1", "[]", "10.0.0.1"),
        ("10.0.0.1", "", "192.0.2.7"),
    ],
)
def test_the_client_is_the_last_address_that_is_not_a_trusted_proxy(peer, chain, client):
    config = settings(trusted_proxies="10.0.0.0/8,fd00::1")
    assert arrive(config, peer=peer, forwarded_for=chain, real_ip="192.0.2.7").client == client


@pytest.mark.parametrize(
    ("base", "public", "forwarded", "path", "place"),
    [
        ("/ops", "", "", "/ops/system", ("/ops", "/system")),
        ("/ops", "", "", "/opsy", ("/ops", None)),
        ("/ops", "/ops", "", "/system", ("/ops", "/system")),
        ("/ops", "/out", "", "/ops/system", ("/out", "/system")),
        ("", "/ops", "/other", "/ops/system", ("/ops", "/system")),
        ("", "/ops", "", "//system", ("/ops", "/system")),
        ("", "", "/ops/", "/system", ("/ops", "/system")),
        ("/ops", "", "/ops", "/ops/system", ("/ops", "/system")),
        ("/ops", "", "/out", "/ops/system", ("/out/ops", "/system")),
        ("", "/dags", "", "/dags/a", ("/dags", "/dags/a")),
        ("/dags", "/dags", "", "/dags/dags/a", ("/dags", "/dags/a")),
    ],
)
def test_a_prefix_may_be_kept_or_stripped(base, public, forwarded, path, place):
    config = settings(base_path=base, public_url=PAGE + public, trusted_proxies="10.0.0.1")
    assert arrive(config, path, forwarded_prefix=forwarded)[2:] == place


def test_a_stranger_chooses_neither_the_name_nor_the_prefix():
    config, forged = settings(trusted_proxies="10.0.0.2"), {"forwarded_host": "a", "forwarded_prefix": "/a"}
    assert arrive(config, **forged) == Arrival("10.0.0.1", [], "", "/")


@pytest.mark.parametrize("host", ["127.0.0.1:8080", "backend", "dagu.test"])
def test_with_the_host_rewritten_a_button_is_accepted_and_nothing_that_needs_no_preflight(host):
    assert accepts(BUTTON, host)
    assert not accepts({**BUTTON, "origin": "null"}, host)
    assert not accepts({**BUTTON, "sec-fetch-site": "same-site"}, host)
    for kind in ("", "text/plain", "text/plain; application/json", "application/json, text/plain"):
        assert not accepts({**BUTTON, "content-type": kind}, host)


@pytest.mark.parametrize(
    ("path", "foreign"), [("/assets/live.js", False), ("/api/v1/dags", True), ("/", True)]
)
def test_only_the_pages_scripts_may_be_read_from_an_unknown_origin(path, foreign):
    own, headers = OwnSite("", checks_names=False), {"origin": PAGE, "host": "backend"}
    assert own.is_foreign({"method": "GET"}, headers, Arrival("", [], "", path)) == foreign


def test_an_origin_that_is_known_is_the_only_one():
    assert accepts({"origin": PAGE}, public_url=f"{PAGE}/ops")
    assert accepts({"origin": PAGE}, forwarded=["dagu.test:81"])
    assert accepts({"origin": "https://dagu.test"}, "dagu.test:443")
    assert accepts(BUTTON, forwarded=["dagu.test"])
    assert not accepts(BUTTON, forwarded=["other.test"])
    for url in ("http://other.test:81", "http://dagu.test", "https://dagu.test:81"):
        assert not accepts(BUTTON, public_url=url)


def test_a_proxy_that_hides_a_rebound_name_does_not_let_it_act_on_an_open_server():
    assert not accepts(BUTTON, checks_names=True)
    assert accepts(BUTTON, public_url=PAGE, checks_names=True)


def test_an_open_server_answers_to_its_public_name_and_gives_out_only_paths(site):
    variables = {"DAGU_PUBLIC_URL": PAGE, "DAGU_TRUSTED_PROXIES": "127.0.0.1", "DAGU_HEADLESS": "false"}
    with serving(site, **variables) as api:
        api.call("GET", "/dags", headers={"Host": "dagu.test"})
        for host, forwarded in (("other.test", "dagu.test"), ("localhost", "other.test")):
            headers = {"Host": host, "X-Forwarded-Host": forwarded}
            assert "public_url" in api.refused("GET", "/dags", 403, headers=headers)

        prefixed = {"X-Forwarded-Prefix": "/ops"}
        assert api.call("GET", "/openapi.json", headers=prefixed)["servers"] == [{"url": "/ops/api/v1"}]
        assert api.read("/openapi.json")["servers"] == [{"url": "/api/v1"}]
        assert api.get(f"{api.url}/system/?a=b", headers=prefixed).headers["location"] == "/ops/system?a=b"
        assert api.get(f"{api.url}/%2Fother.test/").status_code == 404
        for prefix in ("//other.test", "/\\other.test", "http://other.test", '/"'):
            assert "plain path" in api.refused("GET", "/dags", 400, headers={"X-Forwarded-Prefix": prefix})
