from itertools import islice, takewhile
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dagu_common.clock import DAY
from dagu_common.cron import parse_cron
from dagu_common.zones import host_zone
from tests.support.wall_clock import at, firings

TABLE = [
    case.splitlines() for case in Path(__file__).with_name("cron_table.txt").read_text().split("\n\n")[1:]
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


def following(text, start="2026-01-01", count=20, zone="UTC"):
    return list(islice(parse_cron(text).after(at(start), ZoneInfo(zone)), count))


@pytest.mark.parametrize(
    ("schedule", "start", "times"), [case[1:] for case in TABLE], ids=[case[0] for case in TABLE]
)
def test_an_expression_fires_at_the_times_in_the_table(schedule, start, times):
    zone, _, text = schedule.partition(" ")
    expected = [at(time) for time in times.split()]
    assert following(text, start, len(expected), zone) == expected
    assert following(f"CRON_TZ={schedule}", start, len(expected), "Asia/Dubai") == expected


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
        ("0 0 * * 1#2", "not a valid day of week"),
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
