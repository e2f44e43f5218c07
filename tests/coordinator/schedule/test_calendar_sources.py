"""From the `calendars` setting, holidays and iCalendar exports to days and times."""

from datetime import UTC
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from dagu_common import extras
from dagu_common.clock import rfc3339
from dagu_common.config import load_config
from dagu_common.errors import InvalidError
from dagu_coordinator.schedule import calendar_sources, ical
from dagu_coordinator.schedule.calendars import Calendar, EntryCalendars
from tests.support.wall_clock import at

EXPORTS = Path(__file__).parent / "exports"
GOOGLE, OUTLOOK = ((EXPORTS / f"{name}.ics").read_bytes() for name in ("google", "outlook"))


def calendar(**source):
    return Calendar.of("c", calendar_sources.work_out("c", source, 2026))


def said(found, time, zone=UTC):
    refusal = EntryCalendars((found,), (), zone).refusal(at(time))
    return refusal and refusal.detail


def expanded(data):
    found = ical.expand(data, 2016, 2036)
    return found["days"], [(rfc3339(start), rfc3339(end), name) for start, end, name in found["spans"]]


def events(*bodies):
    inner = "".join(f"BEGIN:VEVENT\nUID:same\n{body}\nEND:VEVENT\n" for body in bodies)
    return f"BEGIN:VCALENDAR\n{inner}END:VCALENDAR\n".encode()


def configured(tmp_path, text):
    (tmp_path / "config.yaml").write_text(f"calendars: {text}")
    return load_config({}, {"DAGU_HOME": str(tmp_path)}).calendars


def test_the_setting_takes_named_days_ranges_other_weekends_and_a_file_beside_it(tmp_path):
    text = "{c: {dates: [2027-01-04: Count, 2027-02-28..2027-03-01], weekends: [Fri, saturday], file: c.ics}}"
    assert configured(tmp_path, text)["c"] == {
        "dates": {"2027-01-04": "Count", "2027-02-28": "", "2027-03-01": ""},
        "weekends": (4, 5),
        "file": str(tmp_path / "c.ics"),
    }
    environ = {"DAGU_HOME": str(tmp_path), "DAGU_CALENDARS": "{oslo: {holidays: NO}}"}
    assert load_config({}, environ).calendars == {"oslo": {"holidays": ("NO",)}}


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("{c: {holiday: US}}", 'did you mean "holidays"'),
        ("{c: {dates: [01/02/2027]}}", "c: dates: expected a date such as"),
        ("{c: {dates: [2027-02-30]}}", "is not a date"),
        ("{c: {dates: [2027-02-03..2027-02-01]}}", "ends before it starts"),
        ("{c: {dates: [2000-01-01..9999-01-01]}}", "limit of 10,000 days"),
        ("{c: {file: 'https://example.test/c.ics'}}", "download"),
        ("{c: US}", "expected a map"),
        ("[US]", "expected a map"),
    ],
)
def test_a_mistake_in_the_setting_is_named(tmp_path, text, error):
    with pytest.raises(InvalidError, match=error):
        configured(tmp_path, text)


def test_holidays_are_those_of_a_country_a_region_or_a_market_and_fall_in_the_entrys_zone():
    bavaria, exchange = calendar(holidays=("de-by",)), calendar(holidays=("NYSE",), weekends=(5, 6))
    assert said(bavaria, "2027-01-06 09:00") == "Epiphany (c)"
    assert said(calendar(holidays=("DE",)), "2027-01-06 09:00") is None
    assert said(exchange, "2027-03-26 12:00") == "Good Friday (c)"
    assert said(exchange, "2027-03-26 02:00", ZoneInfo("America/New_York")) is None
    assert said(exchange, "2027-03-27 12:00") == "weekend (c)"
    assert "knows only the years 2016 to 2036" in said(exchange, "2037-01-01 12:00")
    assert 'did you mean "NYSE"' in calendar(holidays=("NYSEE",)).error
    assert 'DE has no region "XX"; it has BB' in calendar(holidays=("DE-XX",)).error


def test_without_the_extra_dates_and_weekends_work_and_the_rest_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(extras.EXTRAS, "calendars", "not_installed")
    assert said(calendar(dates={"2027-01-04": ""}, weekends=(6,)), "2027-01-04 09:00") == "2027-01-04 (c)"
    for source in ({"holidays": ("US",)}, {"file": str(EXPORTS / "google.ics")}):
        assert "pip install 'dagu-py[calendars]'" in calendar(**source).error


def test_a_google_export_has_its_exceptions_moves_and_cancellations():
    assert expanded(GOOGLE) == (
        dict.fromkeys(["2027-03-29", "2027-03-30", "2027-03-31"], "Quarter close, Zürich"),
        [
            ("2027-03-16T21:00:00Z", "2027-03-17T01:00:00Z", "Patch night"),
            ("2027-03-30T20:00:00Z", "2027-03-31T00:00:00Z", "Patch night"),
            ("2027-04-08T20:00:00Z", "2027-04-08T21:00:00Z", "Patch night (moved)"),
        ],
    )


def test_an_outlook_export_has_its_zones_and_its_all_day_events():
    assert expanded(OUTLOOK) == (
        {"2027-07-05": "Office closed for the summer outing"},
        [
            ("2027-03-01T09:00:00Z", "2027-03-01T11:00:00Z", "Failover drill"),
            ("2027-04-05T08:00:00Z", "2027-04-05T10:00:00Z", "Failover drill"),
            ("2027-08-01T13:00:00Z", "2027-08-01T14:00:00Z", "Audit"),
        ],
    )


def test_an_export_reads_the_same_however_it_was_saved():
    forms = [
        b"\xef\xbb\xbf" + GOOGLE.replace(b"\n", b"\r\n"),
        GOOGLE.replace(b"\xc3", b"\xc3\r\n "),
        GOOGLE.decode().encode("utf-16"),
        GOOGLE.decode().encode("cp1252"),
        GOOGLE + GOOGLE,
    ]
    assert [expanded(form) for form in forms] == [expanded(GOOGLE)] * len(forms)


def test_events_that_share_a_uid_or_have_no_end_all_count():
    days, _ = expanded(events("DTSTART;VALUE=DATE:20270104", "DTSTART:20270105\nDTEND:20270105"))
    assert list(days) == ["2027-01-04", "2027-01-05"]


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (b"", "empty"),
        (b"<html>Sign in</html>", "not an iCalendar file"),
        (GOOGLE[:600], "cut short"),
        (events("SUMMARY:Party"), 'the event "Party" has no DTSTART'),
        (events("DTSTART:tomorrow"), "invalid DTSTART"),
        (events("DTSTART;TZID=Mars:20270104T090000"), 'unknown time zone "Mars"'),
        (events("DTSTART:20270104T090000Z\nRRULE:FREQ=SECONDLY"), "must repeat by the day"),
        (events("DTSTART:20270104T090000Z\nRRULE:FREQ=DAILY;INTERVAL=0"), "must repeat by the day"),
    ],
)
def test_a_file_that_cannot_be_read_whole_is_refused(data, error):
    with pytest.raises(ValueError, match=error):
        expanded(data)


def test_a_timed_event_covers_its_start_and_not_its_end_and_one_without_a_zone_takes_the_entrys(tmp_path):
    floating, fixed = "DTSTART:20270104T090000\nDURATION:PT1H", "DTSTART:20270105T090000Z\nDURATION:PT1H"
    (tmp_path / "c.ics").write_bytes(events(floating, fixed))
    found, tokyo = calendar(file=str(tmp_path / "c.ics")), ZoneInfo("Asia/Tokyo")
    times = ("04 00:00", "04 09:00", "05 08:59:59", "05 09:00", "05 10:00")
    assert [bool(said(found, f"2027-01-{time}", tokyo)) for time in times] == [
        True,
        False,
        False,
        True,
        False,
    ]


def test_a_file_that_is_missing_or_takes_too_long_breaks_its_calendar(tmp_path, monkeypatch):
    assert "No such file" in calendar(file=str(tmp_path / "c.ics")).error
    (tmp_path / "c.ics").write_bytes(
        events(*["DTSTART:20270104\nRRULE:FREQ=DAILY;BYMONTH=2;BYMONTHDAY=30"] * 50)
    )
    monkeypatch.setattr(calendar_sources, "MAX_SECONDS", 1)
    assert "took more than" in calendar(file=str(tmp_path / "c.ics")).error
