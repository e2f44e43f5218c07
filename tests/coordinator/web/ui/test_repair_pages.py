"""Comparing, repairing and selecting runs, in Chromium."""

import pytest
from playwright.sync_api import expect

pytestmark = pytest.mark.long
MARKUP = "<b>bold</b>"
JOB = """
retry_policy: {limit: 0}
steps:
  - {id: fetch, run: 'true'}
  - {id: load, depends: fetch, run: '%s', output: ROWS}
  - {id: report, depends: load, run: 'echo "$ROWS"'}
"""


def play(site, name, run_id, command):
    site.write(name, JOB % command)
    site.finished(name, site.enqueue(name, run_id))


def test_a_failure_is_compared_marked_and_retried(served, page):
    play(served, "nightly", "good", "true")
    play(served, "nightly", "bad", f"false # {MARKUP}")
    page.goto("dag-runs/nightly/bad")
    expect(page.locator("#command")).to_have_text(f"false # {MARKUP}")
    expect(page.locator("#spans")).to_contain_text("Running")
    page.locator("#diff").click()
    expect(page.locator("#definition .added")).to_contain_text(MARKUP)
    page.go_back()
    page.locator("#repair").click()
    expect(page.locator("#retry-whole")).to_contain_text("Runs 2 steps: load, report")
    page.locator("select[name=step]").select_option("fetch")
    expect(page.locator("#retry-downstream")).to_contain_text("Runs 3 steps")
    page.locator("select[name=step]").select_option("load")
    page.locator("[data-output=ROWS]").fill("12")
    page.locator("#why").fill(MARKUP)
    page.locator("#mark-succeeded").click()
    expect(page.locator("#outcome")).to_contain_text(f": {MARKUP}")
    page.locator("#retry").click()
    expect(page.locator("#consequence")).to_have_text("report")
    page.locator("#confirm [value=yes]").click()
    expect(page.locator("#outcome h2")).to_have_text("Succeeded")
    assert served.log("nightly", "report", "bad") == b"12\n"
    page.goto("dags/nightly")
    expect(page.locator("#durations rect")).to_have_count(2)


def test_selected_runs_are_counted_and_then_retried(served, page):
    for run_id in "abc":
        play(served, "outage", run_id, "false")
    page.goto("dag-runs?name=outage")
    page.get_by_role("button", name="Retry all that match").click()
    expect(page.locator("h1")).to_have_text("Retry 3 runs?")
    page.get_by_role("link", name="Cancel").click()
    for run_id in "ac":
        page.get_by_label(f"Select run {run_id} of").check()
    page.get_by_role("button", name="Retry selected").click()
    page.get_by_role("button", name="Retry 2 runs").click()
    expect(page.locator("h1")).to_have_text("Runs")
    assert [len(served.run("outage", each).attempts) for each in "abc"] == [2, 1, 2]
