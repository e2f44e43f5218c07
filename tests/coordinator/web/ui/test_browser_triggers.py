"""The Triggers tab in Chromium."""

import pytest
from playwright.sync_api import expect

from dagu_coordinator.store import triggers
from tests.support.api import Api
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long
STEPS = "steps: [{id: only, action: noop}]"
MARKUP = "<img src=x onerror=window.ran=1>"


def revealed(page):
    expect(field := page.get_by_label("It is not shown again")).to_be_visible()
    secret = field.input_value()
    page.get_by_role("button", name="Done").click()
    expect(page.locator("#secret-text")).to_have_value("")
    return secret


def test_a_token_is_shown_once_and_its_call_leads_from_page_to_page(served, page):
    served.write("called", STEPS)
    served.write("after", f"triggers: [{{completed: called}}]\n{STEPS}")
    page.goto("dags/called/triggers")
    expect(page.locator("#starts")).to_contain_text("after")
    page.get_by_role("button", name="Create a webhook").click()
    old = revealed(page)
    page.get_by_role("button", name="New token").click()
    page.get_by_role("button", name="Replace").click()
    new = revealed(page)
    with Api(served.url.rstrip("/")) as api:
        for token, status in ((old, 401), (new, 200)):
            api.call("POST", "/webhooks/called", status, headers={"Authorization": f"Bearer {token}"})
        api.send_json("/dags/called/webhook/hmac/enable", authMode="hmac_only")
    page.get_by_role("button", name="New secret").click()
    page.get_by_role("button", name="Replace").click()
    assert revealed(page) not in page.content()

    page.locator("#starts").get_by_role("link", name="after").click()
    expect(page.locator("#triggers")).to_contain_text("completed called")
    page.locator("#firings").get_by_role("link").click()
    expect(page.locator(f'main a[href$="/called/{served.runs("called")[0].run_id}"]')).to_be_visible()


def test_a_files_name_stays_text_and_a_long_pattern_fits_a_phone(served, page, tmp_path):
    (folder := tmp_path / ("incoming" * 10)).mkdir()
    served.write(
        "arrivals", f"triggers: [{{file: {folder}/, stable_for: 1s}}, {{file: {folder}x/}}]\n{STEPS}"
    )
    wait_for(lambda: any(each.has_baseline for each in served.installation.store.read(triggers.watches)))
    (folder / MARKUP).touch()
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto("dags/arrivals/triggers")
    expect(page.locator("#firings")).to_contain_text(MARKUP)
    expect(page.locator("#triggers")).to_contain_text("cannot read")
    assert page.locator("#triggers li").evaluate_all(
        "all => all.every(li => li.scrollWidth <= li.clientWidth)"
    )
    page.locator("#firings").get_by_role("link").click()
    expect(page.locator("#outcome")).to_be_visible()
    expect(page.locator("main")).to_contain_text(MARKUP)
    assert page.evaluate("[window.ran, document.documentElement.scrollWidth]") == [None, 375]
