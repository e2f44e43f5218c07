"""The list of events."""

import re

import pytest
from playwright.sync_api import expect

from dagu_coordinator.store import events
from dagu_coordinator.store.events import Event
from tests.coordinator.web.ui.test_pages import Pages, link, words

MARKUP = "<img src=x onerror=window.ran=1>"


def record(site, *happened):
    site.installation.store.write(lambda tx: events.add(tx, *happened))


def test_events_are_filtered_and_paged_without_gaps(site):
    def shown(response):
        return list(map(int, re.findall(r'<tr id="event-(\d+)"', response.text)))

    pages = Pages(site)
    assert "Nothing has happened yet" in words(pages.get("/events"))
    record(site, *[Event("run.failed", "", "a", "r1"), Event("run.succeeded", "", "b", "r2")] * 120)
    first = pages.get("/events?type=urgent")
    assert shown(first) + shown(pages.get(link(first, "Older"))) == list(range(239, 0, -2))
    assert shown(pages.get("/events?name=b&id=r2"))[:2] == [240, 238]
    assert "No event matches" in words(pages.get("/events?to=2001-01-01"))


@pytest.mark.long
def test_on_a_phone_a_new_event_appears_as_text_and_fits(served, page):
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto("events")
    record(served, Event("run.failed", MARKUP + "x" * 300, "d" * 128, "r1"))
    expect(page.locator("#list")).to_contain_text(MARKUP)
    assert page.evaluate("[window.ran, document.documentElement.scrollWidth]") == [None, 375]
    page.get_by_role("combobox").select_option("worker.lost")
    expect(page.locator("#list")).to_contain_text("No event matches")
