"""Searching logs and checking the installation, in a real browser."""

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.long
SPEC = """
    labels: [team=data]
    steps:
      - name: load <b>/ü
        run: seq 5000; echo '😀 <img src=x> Timed out'; seq 5000
"""


@pytest.fixture(scope="module", autouse=True)
def history(served):
    served.write("nightly", SPEC)
    served.dagu("start", "nightly", "--run-id=r1")


def fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_a_match_opens_its_log_at_its_line(page):
    page.goto(".")
    page.get_by_role("link", name="Search logs").click()
    page.get_by_label("Text to find").fill("timed OUT")
    page.keyboard.press("Enter")
    expect(page.locator("log-search [role=status]")).to_have_text("1 match in 1 run.")
    expect(page.locator("mark")).to_have_text("Timed out")
    assert fits_a_phone(page)
    page.locator("a.log-line").click()
    expect(page.locator("#line")).to_have_text("5001😀 <img src=x> Timed out")
    expect(page.locator("#line")).to_be_in_viewport()
    assert fits_a_phone(page)
    page.get_by_role("link", name="Earlier").click()
    expect(page.locator("#line code")).to_have_text("4900")
    page.get_by_role("link", name="Open the run").click()
    expect(page.locator("step-log")).to_contain_text("Timed out")


@pytest.mark.parametrize(
    ("query", "outcome"),
    [
        ("q=timed&case=1", "0 matches in 1 run."),
        ("q=^5000$&regex=1&label=team&status=succeeded&from=2020-01-01", "2 matches in 1 run."),
        ("q=1&to=2020-01-01", "0 matches in 0 runs."),
        ("q=1", "The first 1,000 matches in 1 run."),
        ("q=(&regex=1", 'Cannot search: "(" is not a valid regular expression'),
    ],
)
def test_a_search_says_how_it_ended(page, query, outcome):
    page.goto(f"search?{query}")
    expect(page.locator("log-search [role=status]")).to_contain_text(outcome)
    expect(page.locator("log-search button")).to_be_hidden()


def test_a_search_can_be_stopped(page):
    page.route("**/logs/search*", lambda route: None)  # Its answer never comes.
    page.goto("search?q=slow")
    page.locator("log-search button").click()
    expect(page.locator("log-search [role=status]")).to_have_text("Stopped after 0 matches.")
    page.unroute_all()


def test_a_line_that_the_log_does_not_have_is_not_found(page):
    assert page.goto("dag-runs/nightly/r1/lines?step=load <b>/ü&line=10002").status == 404
    assert page.goto("dag-runs/nightly/r1/lines?step=none").status == 404


def test_the_doctor_puts_what_to_mend_first(page, served):
    served.write("gpu", "worker_selector: {gpu: 'yes'}\nsteps: [echo]")
    page.goto(".")
    page.get_by_role("link", name="Check the installation").click()
    expect(page.locator(".checkup").first).to_contain_text("no worker with the labels gpu=yes")
    assert fits_a_phone(page)
    (served.dags / "gpu.yaml").unlink()
    page.get_by_role("link", name="Check again").click()
    expect(page.locator(".diagnosis")).to_contain_text("Nothing is wrong.")
