"""Timetables, rules, the breaker and words, as plain functions."""

from datetime import UTC
from itertools import islice, pairwise

import pytest

from dagu_common.clock import DAY, HOUR, MINUTE, SECOND
from dagu_coordinator.schedule.words import describe
from dagu_coordinator.store.breaker_state import Breaker, Circuit
from dagu_coordinator.store.slot_records import Reason, Slot
from tests.support.virtual import rules
from tests.support.wall_clock import at

SEEN = at("2026-01-31 09:05") + 250


def rule(entry, name="job"):
    return rules(f"schedule: [{entry}]", name)[0]


def slots(entry, after=SEEN, count=3):
    return list(islice(rule(entry).timetable.after(after, SEEN), count))


def test_run_ids_are_made_of_the_name_its_hash_and_the_slot():
    hourly, time = rule('"0 * * * *"', "etl-pipeline"), at("2026-03-12 14:00")
    assert hourly.run_id(Slot(time, hourly.key, True)) == "catchup-etl-pipeline-b763ab2e-20260312T140000"
    assert hourly.run_id(Slot(time, hourly.key)) == "sched-etl-pipeline-b763ab2e-20260312T140000"


def test_run_ids_stay_distinct_and_within_64_characters():
    names = ("my.dag", "my_dag", "x" * 39 + "a", "x" * 39 + "b")
    made = [
        rule(entry, name) for name in names for entry in ('"@daily"', "{every: 1h}", "{id: a, every: 1h}")
    ]
    ids = {each.run_id(Slot(SEEN, each.key, True)) for each in made}
    assert len(ids) == 12
    assert max(map(len, ids)) == 64
    assert "." not in "".join(ids)


def test_plain_expressions_share_their_slots_and_other_entries_do_not():
    plain, other = rules('schedule: ["0 * * * *", "*/30 * * * *", {id: own, cron: "0 * * * *"}]')
    assert plain.timetable.between(at("2026-01-01"), at("2026-01-01 01:30"), 0) == [
        at(f"2026-01-01 {time}") for time in ("00:30", "01:00", "01:30")
    ]
    assert other.key == "own"


def test_an_interval_counts_from_the_second_it_was_first_seen_without_drift():
    assert slots("{every: 90s}") == [SEEN - 250 + n * 90 * SECOND for n in (1, 2, 3)]
    assert slots("{every: 90s}", SEEN + 400 * DAY + 7, 1) == [SEEN - 250 + 400 * DAY + 90 * SECOND]


def test_monthly_keeps_its_day_and_local_time_where_the_month_allows():
    expected = ["2026-02-28 09:05", "2026-03-31 08:05", "2026-04-30 08:05"]
    assert slots("{every: monthly, timezone: Europe/Berlin}") == [at(time) for time in expected]
    assert slots("{every: monthly}", at("2056-02-01"), 1) == [at("2056-02-29 09:05")]


def test_at_and_after_have_one_slot_and_a_delay_is_a_minimum():
    assert slots('{at: "2026-06-01T12:00:00+02:00"}') == [at("2026-06-01 10:00")]
    assert slots("{after: 10s}") == [at("2026-01-31 09:05:11")]


@pytest.mark.parametrize(
    ("limits", "time", "reason"),
    [
        ('only_between: "08:00-18:00"', "08:00", None),
        ('only_between: "08:00-18:00"', "17:59:59", None),
        ('only_between: "08:00-18:00"', "18:00", Reason.OUTSIDE_WINDOW),
        ('only_between: "22:00-06:00"', "22:00", None),
        ('only_between: "22:00-06:00"', "05:59", None),
        ('only_between: "22:00-06:00"', "06:00", Reason.OUTSIDE_WINDOW),
        ('only_between: "22:00-24:00"', "23:59", None),
        ('only_between: "08:00-18:00", timezone: Asia/Tokyo', "12:00", Reason.OUTSIDE_WINDOW),
        ("not_on: [saturday]", "12:00", Reason.EXCLUDED_DAY),
        ("not_on: [7]", "16:00", None),
        ("not_on: [7], timezone: Asia/Tokyo", "16:00", Reason.EXCLUDED_DAY),
    ],
)
def test_windows_and_days_are_judged_in_the_entrys_zone(limits, time, reason):
    assert rule(f"{{every: 1m, {limits}}}").exclusion(at(f"2026-01-31 {time}")) is reason


@pytest.mark.parametrize(("jitter", "room"), [("10s", 10 * SECOND), ("1h", MINUTE)])
def test_jitter_is_spread_out_repeatable_and_never_passes_the_next_slot(jitter, room):
    entry = f"{{every: 1m, jitter: {jitter}}}"
    first, second = rule(entry), rule(entry)
    delays = [first.fire_time(slot, SEEN) - slot for slot in slots(entry, count=300)]
    assert delays == [second.fire_time(slot, SEEN) - slot for slot in slots(entry, count=300)]
    assert 0 <= min(delays) < room / 10 < room * 0.9 < max(delays) < room


def test_upcoming_times_leave_out_what_is_excluded():
    times = list(islice(rule('{cron: "0 12 * * *", not_on: [sat, sun]}').upcoming(SEEN, SEEN), 6))
    assert [(later - earlier) // DAY for earlier, later in pairwise(times)] == [1, 1, 1, 1, 3]


def test_upcoming_times_are_found_beyond_days_of_excluded_seconds():
    entry = '{every: 1s, not_on: [sat, sun, mon, tue, wed, thu], only_between: "23:00-23:30"}'
    assert next(rule(entry).upcoming(SEEN, SEEN)) == at("2026-02-06 23:00")


@pytest.mark.parametrize(
    "timing",
    ["every: monthly", "every: 36500d", "every: daily", "cron: '@yearly'", "cron: '* 9 * * *'", "after: 1m"],
)
def test_an_entry_whose_every_slot_is_excluded_has_no_upcoming_times(timing):
    assert list(rule(f'{{{timing}, only_between: "01:00-02:00"}}').upcoming(SEEN, SEEN)) == []


def test_without_queues_only_an_entrys_own_catch_up_applies():
    text = 'schedule: ["@hourly", {every: 1h, catch_up: run_all}]\ncatchup_window: 2d12h'
    assert rules(text)[0].window == 60 * HOUR
    assert [bool(each.window) for each in rules(text, zone=UTC, queues=False)] == [False, True]


def test_the_breaker_opens_only_after_failures_in_a_row():
    breaker = Breaker(2, HOUR).after("a", False, 1).after("b", True, 2).after("c", False, 3)
    assert breaker.state is Circuit.CLOSED
    assert breaker.after("d", False, 4) == Breaker(2, HOUR, Circuit.OPEN, 2, 4)


def test_an_open_breaker_lets_one_probe_through_and_heeds_only_that():
    opened = Breaker(1, HOUR).after("a", False, 0)
    assert opened.admit("b", HOUR - 1, probing=False) is None
    trial = opened.admit("b", HOUR, probing=False)
    assert trial.state is Circuit.HALF_OPEN
    assert trial.admit("c", 9 * HOUR, probing=True) is None
    assert trial.admit("c", HOUR, probing=False).probe == "c"
    assert trial.after("older", True, HOUR) == trial
    assert trial.after("b", True, HOUR) == Breaker(1, HOUR)
    assert trial.after("b", False, 2 * HOUR) == Breaker(1, HOUR, Circuit.OPEN, 2, 2 * HOUR)


@pytest.mark.parametrize(
    ("schedule", "words"),
    [
        ('"* * * * *"', "Every minute"),
        ('"@hourly"', "Every hour"),
        ('"15 */2 * * *"', "Every 2 hours at :15"),
        ('"0 2 * * *"', "Every day at 02:00"),
        ('"0 1,5,9,12,20 * * *"', "Every day at 01:00, 05:00, 09:00, 12:00 and 20:00"),
        ('"0 9-17 * * *"', "Every hour from 09:00 to 17:00"),
        ('"*/30 8-17 * * MON-FRI"', "Every 30 minutes from 08:00 to 17:30 on Monday to Friday"),
        ('"0 0 13 * 5"', "At 00:00 on day 13 of the month or on Friday"),
        ('"0 0 1,L 1,7 *"', "At 00:00 on day 1 and the last day of the month in January and July"),
        ('"0 9 * * FRI#3"', "At 09:00 on the third Friday of the month"),
        ('"0 9 * * L5,MON#1"', "At 09:00 on the first Monday and the last Friday of the month"),
        ('"0 9 15W * *"', "At 09:00 on the weekday nearest day 15 of the month"),
        ('"0 9 31W * *"', "At 09:00 on the last weekday of the month"),
        ('"H H * * *"', "Every day at 12:24"),
        ('"H/15 * * * *"', "Every hour at :09, :24, :39 and :54"),
        ('["CRON_TZ=Asia/Tokyo 0 9 * * *", "@hourly"]', "Every day at 09:00 (Asia/Tokyo); every hour"),
        ('{stop: "0 18 * * *"}', "Stop every day at 18:00"),
        ("{every: monthly}", "Every month"),
        ("{every: 1h, not_on: [sun, sat]}", "Every 1h, not on Saturday or Sunday"),
        ('{at: "2030-01-01T00:00:00Z"}', "Once at 2030-01-01T00:00:00Z"),
        ("{after: 90s}", "Once, 1m30s after it is first seen"),
        (
            '{every: 15m, jitter: 30s, only_between: "22:00-06:00", not_on: sun, timezone: Europe/Berlin}',
            "Every 15m, between 22:00 and 06:00, not on Sunday, up to 30s later (Europe/Berlin)",
        ),
    ],
)
def test_an_entry_is_put_in_words(schedule, words):
    assert describe(rules(f"schedule: {schedule}")[0]) == words
