"""Chromium through plain-HTTP nginx, by a name for which it sends no `Sec-Fetch-Site`."""

from contextlib import closing

import pytest
from playwright.sync_api import expect

from tests.support.nginx import Nginx
from tests.support.servers import WebServer

pytestmark = pytest.mark.long

ATTEMPTS = """async (start) => {
  const send = (options) => fetch(start, { method: "POST", credentials: "include", ...options });
  const json = { headers: { "Content-Type": "application/json" }, body: "{}", referrerPolicy: "unsafe-url" };
  await Promise.allSettled([
    send(json),
    send({ ...json, mode: "no-cors" }),
    send({ mode: "no-cors", body: new Blob(["{}"], { type: "application/json" }) }),
    send({ mode: "no-cors" }),
  ]);
}"""


@pytest.mark.parametrize(
    ("setting", "passing"),
    [
        ("--base-path=/ops", "; add_header Referrer-Policy no-referrer;"),
        (
            "--trusted-proxies=127.0.0.1",
            "/; proxy_set_header Host $host; proxy_set_header X-Forwarded-Prefix /ops;",
        ),
    ],
    ids=["kept", "stripped"],
)
def test_a_button_works_and_another_site_cannot_press_it(browser, site, setting, passing):
    go = site.tmp / "go"
    site.write(
        "talk", f"steps: [{{id: say, run: 'echo one; until [ -e {go} ]; do sleep 0.1; done; echo two'}}]"
    )
    server = site.web("start-all", setting, env={"DAGU_AUTH_TOKENS": "right"})
    login = {"username": "ops", "password": "right"}
    with (
        Nginx(site.tmp, f"location /ops/ {{ proxy_pass {server.url}{passing} }}") as nginx,
        WebServer() as other,
        closing(browser.new_page(http_credentials=login, reduced_motion="reduce")) as page,
    ):
        root = f"http://dagu.test:{nginx.port}/ops"
        page.goto(f"{root}/dags/talk/")
        page.get_by_role("button", name="Run", exact=True).click()
        with page.expect_request(f"{root}/api/v1/dags/talk/start") as pressed:
            page.get_by_role("button", name="Start now").click()
        log = page.get_by_role("log").locator("pre")
        expect(log).to_have_text("one")
        assert "sec-fetch-site" not in pressed.value.all_headers()
        go.touch()
        expect(log).to_have_text("one two")
        with page.expect_download() as download:
            page.get_by_role("link", name="Download").click()
        assert download.value.path().read_text() == "one\ntwo\n"

        form = f'<form method="post" action="{root}/api/v1/dags/talk/start"><button>Win</button></form>'
        other.routes["/"] = (200, {"Content-Type": "text/html"}, form.encode())
        for name in ("other.test", "dagu.test"):
            page.goto(other.url.replace("127.0.0.1", name))
            page.evaluate(ATTEMPTS, f"{root}/api/v1/dags/talk/start")
            page.get_by_role("button").click()
            expect(page.locator("body")).to_contain_text("another site")
        assert len(site.runs("talk")) == 1
