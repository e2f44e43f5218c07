import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.site import Site

# Without these Chromium calls home at every start.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# A browser tells a server less over plain HTTP to a name that is not localhost.
NAMES = "--host-resolver-rules=MAP *.test 127.0.0.1"
PATIENCE = 60_000


@pytest.fixture(scope="module")
def browser():
    """Not kept for the session: while Playwright is up, its event loop keeps `asyncio.run` from working."""
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("the browser tests need Chromium on PATH (on Debian: apt-get install chromium)")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=[*FLAGS, NAMES, "--no-proxy-server"])
        yield launched
        launched.close()


@pytest.fixture(scope="module")
def served(browser, tmp_path_factory):
    """A running installation. It is under a prefix, so that a link which forgets the prefix fails."""
    site = Site(tmp_path_factory.mktemp("ui"))
    site.configure("{base_path: /ops, pools: {db: 1}, rate_limits: {api: 5/1h}}")
    site.url = site.web().url + "/ops/"
    yield site
    site.close()


@pytest.fixture(scope="module")
def tab(browser, served):
    # Without a GPU, a spinning icon costs a whole core.
    made = browser.new_page(base_url=served.url, reduced_motion="reduce")
    made.set_default_timeout(PATIENCE)
    return made


@pytest.fixture
def page(tab, served):
    """Any script error, breach of the content security policy or outside request fails the test."""
    faults = []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda line: re.search("Content.Security.Policy", line.text) and faults.append(line.text),
        "request": lambda sent: sent.url.startswith((served.url, "data:")) or faults.append(sent.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    tab.set_viewport_size({"width": 1280, "height": 800})
    yield tab
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert not faults
