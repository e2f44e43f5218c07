"""Calendars and suspended entries, through the installed `dagu` and its web server."""

import json
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from tests.support.waiting import wait_for

STEPS = "\nsteps: [{command: 'true'}]"


def freeze(name):
    first, last = (datetime.now(UTC) + timedelta(days) for days in (-1, 2))
    event = f"DTSTART;VALUE=DATE:{first:%Y%m%d}\nDTEND;VALUE=DATE:{last:%Y%m%d}\nSUMMARY:{name}"
    return f"BEGIN:VCALENDAR\nBEGIN:VEVENT\n{event}\nEND:VEVENT\nEND:VCALENDAR\n"


@pytest.mark.long
def test_with_no_scheduler_commands_use_the_calendars_that_are_configured_here(site):
    site.configure("calendars: {shut: {dates: [2026-03-02: Stocktaking], weekends: true}}")
    site.write("etl", "schedule: {cron: '0 9 1 * *', except: shut, shift: next}" + STEPS)
    site.write("odd", "schedule: {cron: '0 9 1 * *', except: shop}" + STEPS)
    [warning] = site.dagu("validate", "etl", "odd").stderr.splitlines()
    assert 'skips every slot: there is no calendar "shop"' in warning
    listed = site.dagu("backfill", "etl", "--start", "2026-03-01", "--end", "2026-03-31", "--dry-run").stdout
    assert "run (moved to 2026-03-03T09:00:00Z: weekend (shut))" in listed


@pytest.mark.long
def test_a_running_scheduler_follows_its_file_and_everyone_else_follows_the_scheduler(any_site):
    site, file = any_site, any_site.home / "freeze.ics"
    file.write_text(freeze("<b>Move</b>"))
    site.configure("calendars: {freeze: {file: freeze.ics}}")
    site.write("etl", "schedule: [{id: often, every: 1s, except: freeze}, {id: rare, every: 9d}]" + STEPS)
    with httpx.Client(base_url=site.web().url, trust_env=False) as web:

        def explained(text):
            return any(
                text in each["explanation"] for each in web.get("/api/v1/dags/etl/slots").json()["slots"]
            )

        wait_for(lambda: explained("<b>Move</b> (freeze)"))
        assert "&lt;b&gt;Move" in web.get("/dags/etl/schedule").text
        elsewhere = {"DAGU_CALENDARS": "{freeze: {weekends: false}}"}
        shown = json.loads(site.dagu("schedule", "show", "etl", "--format", "json", env=elsewhere).stdout)
        assert shown["entries"][0]["calendarNotes"][0]["note"] == "skipped: <b>Move</b> (freeze)"
        assert web.get("/api/v1/calendars").json()["calendars"] == site.json("schedule", "calendars")

        file.write_text(freeze("Move")[:40])
        wait_for(lambda: explained("cut short"))
        wait_for(lambda: "calendars" in web.get("/api/v1/health").text)
        assert "cut short" in site.dagu("validate", "etl", env=elsewhere).stderr
        assert "cut short" in site.dagu("schedule", "calendars", exits=1).stdout
        assert 'dagu_calendar_error{calendar="freeze"} 1' in web.get("/api/v1/metrics").text
        assert site.runs("etl") == []

        file.write_text("BEGIN:VCALENDAR\nEND:VCALENDAR\n")
        wait_for(lambda: site.runs("etl"))
        site.dagu("suspend", "etl", "--entry", "often")
        assert "Resume the entry often" in web.get("/dags/etl/schedule").text
        assert 'dagu_schedule_suspended_entries{dag="etl"} 1' in web.get("/api/v1/metrics").text
        assert "with --entry: often" in site.dagu("resume", "etl").stderr
        assert web.post("/api/v1/dags/etl/suspend", json={"suspend": True, "entry": ""}).status_code == 404
        web.post("/api/v1/dags/etl/suspend", json={"suspend": False, "entry": "often"}).raise_for_status()
        assert [each["status"] for each in site.json("schedule", "show", "etl")["entries"]] == ["active"] * 2
