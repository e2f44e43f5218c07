"""The planner as a plain function: facts and a time in, actions out."""

import pytest

from dagu_common.clock import DAY, HOUR, MINUTE, SECOND
from dagu_coordinator.schedule.planner import plan
from dagu_coordinator.schedule.plans import Facts
from dagu_coordinator.schedule.rules import CRON
from dagu_coordinator.store.slot_records import Skip, Slot, Stop
from tests.support.virtual import HOURLY, rules
from tests.support.wall_clock import at

SEEN = at("2026-03-12 00:00")
WINDOW = HOURLY + "catchup_window: 3h\noverlap_policy: "


def planned(text, later, **facts):
    """The plan some time after the DAG was first seen, with no tick between."""
    made = rules(text)
    return plan(made, Facts(entries=plan(made, Facts(), SEEN).entries, **facts), SEEN + later)


def told(result):
    """Each action in a few words, with its slots as hours since the DAG was first seen."""

    def tell(action):
        if isinstance(action, Stop):
            return "stop"
        first = f"{(action.slot.at - SEEN) / HOUR:g}"
        if isinstance(action, Skip):
            return f"{action.reason} {first}" + (f"+{action.slots - 1}" if action.slots > 1 else "")
        return f"{type(action).__name__.lower()} {first}"

    return ", ".join(map(tell, result.actions))


def test_a_new_dag_replays_nothing_and_sleeps_until_its_first_slot():
    result = plan(rules(WINDOW + "all"), Facts(), SEEN)
    assert (result.actions, result.wake_at) == ([], SEEN + HOUR)


@pytest.mark.parametrize(
    ("text", "later", "expected"),
    [
        (HOURLY, HOUR - 1, ""),
        (HOURLY, HOUR, "dispatch 1"),
        (HOURLY, 5 * HOUR + MINUTE - 1, "missed 1+3, dispatch 5"),
        (HOURLY, 5 * HOUR + MINUTE, "missed 1+4"),
        (HOURLY + "catchup_window: 0", 5 * HOUR + MINUTE, "missed 1+4"),
        (HOURLY + "catchup_window: 10s", 2 * HOUR + 30 * SECOND, "missed 1, dispatch 2"),
        (WINDOW + "all", 5 * HOUR + MINUTE, "missed 1+1, dispatch 3, hold 4, hold 5"),
        (WINDOW + "skip", 5 * HOUR + MINUTE, "missed 1+1, dispatch 3, hold 4, hold 5"),
        (WINDOW + "latest", 5 * HOUR + MINUTE, "missed 1+1, superseded 3+1, dispatch 5"),
        ("schedule: {every: 1h, catch_up: run_once}", 5 * HOUR + MINUTE, "superseded 1+3, dispatch 5"),
        ("schedule: {every: 1h, catch_up: skip}\ncatchup_window: 1d", 5 * HOUR + MINUTE, "missed 1+4"),
        ('schedule: {at: "2026-03-12T02:00:00Z"}', 300 * DAY, "dispatch 2"),
        ('schedule: {stop: "0 2 * * *"}\ncatchup_window: 1d', 5 * HOUR, "missed 2"),
        ('schedule: {restart: "0 2 * * *"}\ncatchup_window: 1d', 5 * HOUR, "missed 2"),
    ],
)
def test_overdue_slots_follow_the_catch_up_setting(text, later, expected):
    assert told(planned(text, later)) == expected


def test_run_all_replays_the_newest_hundred():
    result = planned("schedule: {every: 1h, catch_up: run_all}", 130 * HOUR)
    assert told(result).startswith("missed 1+29, dispatch 31, hold 32")
    assert result.backlog == 99


def test_years_of_missed_seconds_are_one_record():
    assert told(planned("schedule: {every: 1s}", 1000 * DAY)).endswith("+86399998, dispatch 24000")


def test_excluded_slots_of_a_replay_share_a_record_and_use_none_of_its_room():
    text = 'schedule: {every: 1m, only_between: "01:00-02:00", catch_up: run_all}'
    result = planned(text, 2 * DAY)
    assert [action.reason for action in result.actions if isinstance(action, Skip)] == [
        "missed",
        "outside_window",
        "outside_window",
    ]
    assert result.replays[0].slots == 100


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HOURLY, "guard_blocked 1"),
        (HOURLY + "overlap_policy: all", "hold 1"),
        (HOURLY + "overlap_policy: latest", "hold 1"),
        ("schedule: {every: 1h, if_running: skip}\noverlap_policy: all", "guard_blocked 1"),
        ("schedule: {every: 1h, if_running: queue}", "dispatch 1"),
        ("schedule: {every: 1h, if_running: cancel}", "stop, dispatch 1"),
        ("schedule: {every: 1h, command: sync}", "dispatch 1"),
    ],
)
def test_a_live_slot_that_finds_the_dag_busy_follows_its_policy(text, expected):
    assert told(planned(text, HOUR, busy={"poll"})) == expected


def test_a_live_slot_goes_behind_the_backlog():
    backlog = [Slot(SEEN - n * HOUR, CRON, True) for n in (1, 2)]
    assert told(planned(WINDOW + "all", HOUR, backlog=backlog)) == "dispatch -2, hold 1"


def test_a_full_backlog_drops_its_oldest():
    backlog = [Slot(SEEN - n * HOUR, CRON, True) for n in range(1000)]
    result = planned(WINDOW + "all", HOUR, backlog=backlog, busy={"poll"})
    assert (told(result), result.backlog) == ("superseded -999, hold 1", 1000)


def test_a_slot_that_has_a_run_is_not_given_another():
    assert (
        told(planned(WINDOW + "all", 2 * HOUR, ran={(CRON, SEEN + HOUR)})) == "already_exists 1, dispatch 2"
    )


def test_the_backlog_of_a_removed_entry_is_answered():
    assert told(planned(HOURLY, MINUTE, backlog=[Slot(SEEN, "old")])) == "entry_removed 0"


def test_an_at_that_is_already_past_is_exhausted_unfired():
    result = plan(rules('schedule: {id: once, at: "2026-03-11T23:00:00Z"}'), Facts(), SEEN)
    assert (told(result), result.entries["once"].next_slot, result.wake_at) == ("already_past -1", None, None)


def test_a_stop_comes_before_a_start_at_the_same_instant():
    result = planned('schedule: {start: "0 1 * * *", stop: "0 1 * * *"}', HOUR)
    assert told(result) == "stop, dispatch 1, dispatch 1"
    assert result.actions[-1].slot.entry == CRON


def test_with_jitter_a_success_still_suppresses_only_one_slot():
    text = "schedule: {id: a, every: 1h, jitter: 50m}\nskip_if_successful: true"
    made = rules(text)
    successes = [SEEN + HOUR + 1]
    result, reasons = plan(made, Facts(), SEEN), []
    for _ in range(2):
        result = plan(made, Facts(entries=result.entries, successes=successes), result.wake_at)
        reasons.append(told(result))
    assert reasons == ["already_succeeded 1", "dispatch 2"]
