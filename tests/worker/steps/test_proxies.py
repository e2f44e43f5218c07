"""Which requests go through a proxy."""

from urllib.parse import urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dagu_worker.steps.http.proxies import proxy_for
from tests.support.servers import WebServer

PROXY = "http://proxy.test:3128"


def chosen(url, **environ):
    parts = urlsplit(url if "://" in url else f"http://{url}")
    return proxy_for(parts.scheme, parts.hostname, parts.port, environ)


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        ("", "localhost LOCALHOST. 127.0.0.2:81 [::1] [::ffff:127.0.0.1]", "a.test localhost.test 10.0.0.1"),
        ("a.test, *", "b.test 10.0.0.1 [fd00::1]", ""),
        ("a.test", "a.test a.test. b.a.test:81 https://a.test", "ba.test a.test.b"),
        (".a.test,*.b.test", "x.a.test y.x.b.test", "a.test b.test xa.test"),
        (" A.Test. ,\tb.test c.test,,", "a.test b.test c.test", "d.test"),
        ("a.test:443,.b.test:81", "https://a.test a.test:443 x.b.test:81", "a.test x.b.test"),
        ("https://a.test/", "https://a.test", "a.test"),
        ("bücher.test", "xn--bcher-kva.test", "bucher.test"),
        ("10.0.0.1,10.0.0.2:81,0.3", "10.0.0.1:9 10.0.0.2:81", "10.0.0.2 10.0.0.3 10.0.0.11 a.10.0.0.1"),
        ("fd00:0::1,[FD00::2],[fd00::3]:81", "[fd00::1]:9 [fd00::2] [fd00::3]:81", "[fd00::3] [fd00::4]"),
        ("fd00::1:80", "[fd00::1:80]:81", "[fd00::1]"),
        ("10.0.0.0/8,192.168.1.7/24", "10.9.9.9 192.168.1.200 [::ffff:10.0.0.1]", "11.0.0.1 10.test [a::]"),
        ("fd00::/8,[fc00::]/16", "[fdff::1]:81 [fc00::1]", "[fe00::1] 253.0.0.1"),
        ("<local>,.,*.,:80,[,[],/,10.0.0.0/99,b.test:x,*b.test,a.test", "a.test", "b.test 10.0.0.0"),
    ],
)
@pytest.mark.parametrize("name", ["no_proxy", "NO_PROXY"])
def test_no_proxy_exempts_what_it_lists_and_nothing_else(name, no_proxy, direct, proxied):
    expected = dict.fromkeys(direct.split()) | dict.fromkeys(proxied.split(), PROXY)
    assert {url: chosen(url, ALL_PROXY=PROXY, **{name: no_proxy}) for url in expected} == expected


@given(st.text("01af.:/[]*%, é\udc80"), st.sampled_from(["a.test", "10.0.0.1", "[fd00::1]"]))
def test_no_entry_spoils_the_others(junk, host):
    assert chosen(host, HTTP_PROXY=PROXY, NO_PROXY=f"{junk},{host}") is None


def test_the_proxy_is_that_of_the_scheme_and_lower_case_wins():
    assert chosen("a.test", HTTPS_PROXY=PROXY) is None
    assert chosen("https://a.test", HTTPS_PROXY="s:1", HTTP_PROXY="p:1", ALL_PROXY="all:1") == "http://s:1"
    assert chosen("a.test", http_proxy="https://lower", HTTP_PROXY="upper") == "https://lower"
    assert chosen("a.test", http_proxy="", HTTP_PROXY="upper") == "http://upper"


def test_each_redirect_is_decided_anew(site):
    with WebServer() as web, WebServer() as proxy:
        web.routes["/"] = (302, {"Location": "http://reports.invalid/far"}, b"")
        proxy.routes["http://reports.invalid/far"] = (302, {"Location": f"{web.url}/near"}, b"")
        site.write("ask", f"steps: [{{action: http.request, with: {{url: '{web.url}'}}}}]")
        variables = {"HTTP_PROXY": proxy.url.replace("http://", "me:pw@"), "NO_PROXY": "::1,[::1],fd00::/8"}
        site.dagu("start", "ask", env=variables)
    assert [each.path for each in web.requests] == ["/", "/near"]
    assert [each.path for each in proxy.requests] == ["http://reports.invalid/far"]
    assert "Proxy-Authorization" in proxy.requests[0].headers
    assert "Proxy-Authorization" not in web.requests[1].headers


@pytest.mark.parametrize("address", ["ftp://me:hunter2@127.0.0.1", "me:hunter2@127.0.0.1:99999"])
def test_an_unusable_proxy_fails_the_step_and_is_not_quoted(site, address):
    site.write("ask", "steps: [{action: http.request, with: {url: 'http://reports.invalid'}}]")
    said = site.dagu("start", "ask", env={"HTTP_PROXY": address}, exits=1).stderr
    assert "proxy variables must hold" in said and "hunter2" not in said
