"""Answering, pausing and cordoning in Chromium, against a running `dagu start-all`."""

import pytest
from playwright.sync_api import expect

from dagu_common.protocol.states import State
from dagu_coordinator.operations import answers, maintenance
from tests.coordinator.web.ui.test_browser import MARKUP, button, until
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long
GATED = f"""
    steps:
      - id: plan
        run: echo "<i>plan</i> $NOTE"
        approval: {{prompt: "{MARKUP}", input: [NOTE], required: [NOTE]}}
      - {{id: ship, depends: plan, run: 'echo "$NOTE"'}}
"""


def waits(site, name, attempt=1):
    wait_for(lambda: (run := site.run(name).attempt).state is State.WAITING and run.number == attempt)


def waiting_run(site, name, text):
    site.write(name, text)
    site.enqueue(name, "one")
    waits(site, name)


def test_a_question_is_found_in_the_inbox_pushed_back_and_approved_and_all_stays_text(served, page):
    page.goto("inbox")
    waiting_run(served, "gated", GATED)
    expect(page.get_by_role("link", name="Inbox 1")).to_be_visible()
    expect(page.locator("#list")).to_contain_text(MARKUP)
    page.get_by_role("link", name="Review plan of gated").click()
    expect(page.locator(".prompt")).to_have_text(MARKUP)
    page.get_by_label("NOTE").fill(" ")
    button(page, "Approve").click()
    expect(page.locator(".question output")).to_contain_text("missing: NOTE")

    page.get_by_label("NOTE").fill("smaller")
    button(page, "Push back").click()
    expect(page.locator(".printed")).to_have_text("<i>plan</i> smaller")
    expect(page.get_by_role("log")).to_contain_text("plan</i> smaller")
    expect(page.get_by_label("NOTE")).to_be_empty()
    page.get_by_label("NOTE").fill(MARKUP)
    with page.expect_response("**/dag-runs/gated/one?*"):
        page.evaluate("document.dispatchEvent(new Event('refresh'))")
    button(page, "Approve").click()
    expect(page.locator("#outcome h2")).to_have_text("Succeeded")
    expect(page.locator("#answers .status")).to_have_text(["Approved", "Pushed back"])
    expect(page.locator("#answers dd")).to_have_text([MARKUP, "smaller"])
    expect(page.get_by_role("link", name="Inbox", exact=True)).to_be_visible()
    assert page.evaluate("window.ran") is None


def test_a_stale_page_cannot_approve_a_newer_result_and_a_rejection_has_a_reason(served, page):
    waiting_run(served, "stale", GATED)
    page.goto("dag-runs/stale/one")
    page.route("**/ops/dag-runs/stale/one", lambda route: route.abort())
    answers.push_back(served.installation, answers.Target("stale", "one", "plan"), {"NOTE": "again"})
    waits(served, "stale", attempt=2)
    page.get_by_label("NOTE").fill("fine")
    button(page, "Approve").click()
    expect(page.locator("#toast")).to_contain_text("already answered")
    assert served.run("stale").questions[-1].answer is None

    page.unroute("**/ops/dag-runs/stale/one")
    page.reload()
    button(page, "Reject").click()
    page.get_by_label("Reason").fill("not on a Friday")
    page.get_by_role("dialog").get_by_role("button", name="Reject").click()
    expect(page.locator("#outcome h2")).to_have_text("Rejected")
    expect(page.locator("#answers")).to_contain_text("not on a Friday")


def test_a_tasks_form_gives_typed_values(served, page):
    waiting_run(
        served,
        "tasked",
        """
        steps:
          - id: ask
            action: human.task
            with:
              prompt: Plan the release
              form:
                type: object
                required: [size]
                properties:
                  size: {title: Size, oneOf: [{const: 1, title: Small}, {const: 2, title: Large}]}
                  count: {type: integer, default: 3, maximum: 9}
                  notify: {type: boolean}
                  note: {type: string, default: none}
                  unset: {type: number}
        """,
    )
    page.goto("dag-runs/tasked/one")
    page.get_by_label("Size").select_option(label="Large")
    page.get_by_label("notify").select_option("false")
    page.get_by_label("note").fill("")
    button(page, "Complete").click()
    [asked] = served.finished("tasked").questions
    assert asked.answer.inputs == '{"count":3,"note":"","notify":false,"size":2}'


def test_a_step_that_waits_for_a_pool_says_who_holds_it(served, page, tmp_path):
    held = f"pool: db, run: '{until(tmp_path / 'go')}'"
    served.write("pooled", f"{{type: graph, steps: [{{id: a, {held}}}, {{id: b, {held}}}]}}")
    page.goto(f"dag-runs/pooled/{served.enqueue('pooled', 'one')}")
    page.locator(".timeline").get_by_role("link", name="Queued").click()
    expect(page.locator(".result")).to_contain_text("1 of 1 held by pooled one")
    page.get_by_role("link", name="See the pools").click()
    expect(page.locator("#pool-db .status")).to_have_text(["Holds 1 unit", "Waits for 1 unit"])
    (tmp_path / "go").touch()
    served.finished("pooled")


def test_a_pause_shows_on_every_page_and_a_cordon_holds_a_run_back(served, page):
    served.write("held", "steps: [{action: noop}]")
    page.goto("system")
    for opener, verb, reason in (
        ("Pause everything", "Pause", MARKUP),
        ("Cordon local", "Cordon", "new disk"),
    ):
        button(page, opener).click()
        page.get_by_label("Reason").fill(reason)
        page.get_by_role("dialog").get_by_role("button", name=verb).click()
        expect(page.locator("main")).to_contain_text(reason)
    for address in ("", "dag-runs", "inbox", "pools", "events", "dags/held"):
        page.goto(address)
        expect(page.locator("#pause")).to_contain_text(MARKUP)

    button(page, "Run").click()
    page.get_by_label("Priority").fill("-7")
    button(page, "Add to queue").click()
    expect(page.locator("#outcome .facts")).to_contain_text("Priority-7")
    button(page, "Unpause").click()
    expect(page.locator("#pause")).to_be_hidden()
    expect(page.locator("#outcome")).to_contain_text("cordon")
    page.goto("system")
    button(page, "Uncordon local").click()
    assert served.finished("held").attempt.state is State.SUCCEEDED
    assert not maintenance.state(served.installation).cordons
