import subprocess
import sys
from itertools import islice, takewhile
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagu_common.clock import DAY, MINUTE, to_datetime
from dagu_common.workflow.cron import parse_cron
from dagu_common.zones import host_zone
from tests.support.wall_clock import at, firings

TABLE = [
    case.splitlines() for case in Path(__file__).with_name("cron_table.txt").read_text().split("\n\n")[1:]
]
RECORDED = [
    line.split(" | ") for line in Path(__file__).with_name("cron_recorded.txt").read_text().splitlines()[3:]
]
# Half an hour, two hours, a whole day, and changes on each side of midnight are among them.
CLOCK_CHANGES = {
    "America/New_York": ("2026-03-08", "2026-11-01"),
    "Europe/Berlin": ("2026-03-29", "2026-10-25"),
    "Australia/Lord_Howe": ("2025-04-05", "2025-10-04"),
    "Antarctica/Troll": ("2025-03-30", "2025-10-26"),
    "America/Havana": ("2024-03-10", "2024-11-03"),
    "America/Santiago": ("2024-04-07", "2024-09-08"),
    "America/Nuuk": ("2025-03-30", "2025-10-26"),
    "Pacific/Apia": ("2011-12-30",),
}


def following(text, start="2026-01-01", count=20, zone="UTC", name=""):
    return list(islice(parse_cron(text, name).after(at(start), ZoneInfo(zone)), count))


@pytest.mark.parametrize(
    ("schedule", "start", "times"), [case[1:] for case in TABLE], ids=[case[0] for case in TABLE]
)
def test_an_expression_fires_at_the_times_in_the_table(schedule, start, times):
    zone, _, text = schedule.partition(" ")
    expected = [at(time) for time in times.split()]
    assert following(text, start, len(expected), zone) == expected
    assert following(f"CRON_TZ={schedule}", start, len(expected), "Asia/Dubai") == expected


@pytest.mark.long
def test_an_expression_means_what_it_meant_in_the_first_release():
    def result(text, zone, start):
        try:
            times = following(text, start, 8, zone)
        except ValueError as error:
            return str(error).partition('": ')[2]
        return " ".join(str((time - at(start)) // MINUTE) for time in times)

    assert [[*case[:3], result(*case[:3])] for case in RECORDED] == RECORDED


def field(low, high, likely):
    """A field's text, with the values that it stands for."""
    value = st.sampled_from(likely) | st.integers(low, high)
    star = st.integers(2, 7).map(lambda step: (f"*/{step}", set(range(low, high + 1, step))))
    span = (
        st.tuples(value, value)
        .map(sorted)
        .map(lambda ends: ("{}-{}".format(*ends), set(range(ends[0], ends[1] + 1))))
    )
    some = st.sets(value, min_size=1, max_size=3).map(lambda values: (",".join(map(str, values)), values))
    return st.one_of(st.just(("*", set(range(low, high + 1)))), some, star, span)


@pytest.mark.parametrize(
    ("zone", "day"), [(zone, day) for zone, days in CLOCK_CHANGES.items() for day in days]
)
@settings(max_examples=15)
@given(
    field(0, 59, (0, 30)),
    field(0, 23, (0, 1, 2, 3, 23)),
    field(1, 31, (30,)),
    field(0, 6, (0, 6)),
    st.integers(0, 2 * DAY),
)
def test_firings_match_a_scan_of_the_wall_clock_across_a_change(
    zone, day, minute, hour, date, weekday, offset
):
    def matches(wall):
        days = [wall.day in date[1], wall.isoweekday() % 7 in weekday[1]]
        on_day = all(days) if "*" in (date[0], weekday[0]) else any(days)
        return on_day and wall.minute in minute[1] and wall.hour in hour[1]

    start, end = at(day) - DAY, at(day) + 2 * DAY
    scanned = firings(matches, zone, start, end, real_time=hour[0].startswith("*"))
    cron = parse_cron(f"{minute[0]} {hour[0]} {date[0]} * {weekday[0]}")
    for since in (start, start + offset):
        found = takewhile(lambda time: time < end, cron.after(since, ZoneInfo(zone)))
        assert list(found) == [time for time in scanned if time > since]


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("@hourly", "0 * * * *"),
        ("@DAILY", "0 0 * * *"),
        ("@weekly", "0 0 * * SUN"),
        ("@monthly", "0 0 1 * *"),
        ("@yearly", "0 0 1 JAN *"),
        ("0 0 * * 7", "0 0 * * 0"),
        ("0 0 * * 5-7", "0 0 * * 0,5,6"),
        ("0 0 * * FRI-SUN", "0 0 * * 0,5,6"),
        ("0 0 * * 1/2", "0 0 * * 1,3,5"),
        ("0 0 L 1,3 *", "0 0 31 1,3 *"),
        ("0 0 30 2 1", "0 0 * 2 1"),
        ("TZ=Asia/Tokyo  0 9\t* * *", "0 0 * * *"),
    ],
)
def test_other_spellings_mean_the_same(text, same):
    assert following(text) == following(same)


@pytest.mark.parametrize(
    ("days", "dates"),
    [
        ("* * FRI#3", "2026-01-16 2026-02-20 2026-03-20"),
        ("* * L5", "2026-01-30 2026-02-27 2026-03-27"),
        ("* * 7#1,L7", "2026-01-04 2026-01-25 2026-02-01"),
        ("* 2 MON#5", "2044-02-29 2072-02-29 2112-02-29"),
        ("15W * *", "2026-01-15 2026-02-16 2026-03-16"),
        ("1W 8 *", "2026-08-03 2027-08-02"),
        ("31W * *", "2026-01-30 2026-02-27 2026-03-31 2026-04-30 2026-05-29"),
        ("13 * FRI#3", "2026-01-13 2026-01-16 2026-02-13"),
        ("15W * MON", "2026-01-05 2026-01-12 2026-01-15"),
    ],
)
def test_a_day_can_be_named_by_its_place_in_the_month(days, dates):
    assert following(f"0 0 {days}", count=len(dates.split())) == [at(date) for date in dates.split()]


@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("H H * * *", "8 4 * * *"),
        ("H(0-29) * * * *", "8 * * * *"),
        ("H/15 * * * *", "8,23,38,53 * * * *"),
        ("0 0 H H *", "0 0 11 8 *"),
        ("0 H(8-18)/4 * * H", "0 8,12,16 * * 2"),
        ("@daily", "0 0 * * *"),
    ],
)
def test_a_name_always_settles_h_in_the_same_way(text, same):
    """A release of croniter that hashed differently would move users' slots."""
    assert following(text, name="etl") == following(same)


def test_h_spreads_names_over_the_days_that_every_month_has():
    firsts = (following("0 0 H 2 *", count=1, name=f"job-{number}")[0] for number in range(500))
    assert {to_datetime(first).day for first in firsts} == set(range(1, 29))


def test_the_end_of_the_calendar_ends_the_search():
    with pytest.raises(OverflowError):
        following("0 0 29 2 *", count=3000)


def test_croniter_is_not_imported_until_an_expression_is_met():
    code = "import sys, dagu_common.workflow.loader; sys.exit('croniter' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_last_day_follows_leap_years():
    assert following("0 0 L 2 *", "2027-01-01", 2) == [at("2027-02-28"), at("2028-02-29")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "0 fields"),
        ("0 0 0 * * *", "6 fields"),
        ("60 * * * *", "minute must be from 0 to 59"),
        ("R * * * *", "minute must be from"),
        ("0 0 0 * *", "day of month must be from 1 to 31"),
        ("0 0 *,99 * *", "day of month must be from 1 to 31"),
        ("0 0 * * *,someday", "not a valid day of week"),
        ("0 0 * * 1#6", "not a valid day of week"),
        ("0 0 * * L8", "day of week must be from 0 to 7"),
        ("0 0 * * MON,FRI#3", "cannot be in a list with plain days"),
        ("0 0 * * 0-6,L5", "cannot be in a list with plain days"),
        ("0 0 32W * *", "day of month must be from 1 to 31"),
        ("0 0 1,15W * *", "cannot be part of a list"),
        ("H,30 * * * *", "cannot be part of a list"),
        ("H(0-60) * * * *", "minute must be from 0 to 59"),
        ("H(30-10) * * * *", "runs backwards"),
        ("H(5-5) * * * *", "nothing to choose"),
        ("H/0 * * * *", "is zero"),
        ("R(0-9) * * * *", "not a valid minute"),
        ("0 0 H(30-31) 2 *", "can never fire"),
        ("0 0 H(20-31) 2 *", "might never fire"),
        ("0 0 31 H *", "might never fire"),
        ("0 22-2 * * *", "runs backwards"),
        ("*/0 * * * *", "is zero"),
        ("1,,2 * * * *", "not a valid minute"),
        ("0 0 30 2 *", "never fire"),
        ("0 0 31 4,6 *", "never fire"),
        ("@every 5m", 'use "every"'),
        ("CRON_TZ=Mars/Olympus 0 0 * * *", "unknown time zone"),
        ("CRON_TZ=Europe 0 0 * * *", "unknown time zone"),
        ("CRON_TZ= 0 0 * * *", "unknown time zone"),
    ],
)
def test_a_bad_expression_is_refused_with_its_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_cron(text)


@pytest.mark.parametrize("value", ["Europe/Berlin", ":Europe/Berlin", "/usr/share/zoneinfo/Europe/Berlin"])
def test_the_hosts_zone_comes_from_tz_with_its_rules(monkeypatch, value):
    monkeypatch.setenv("TZ", value)
    assert host_zone.__wrapped__() == ZoneInfo("Europe/Berlin")
