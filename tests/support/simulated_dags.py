"""The DAGs of the simulation, each with its model."""

from datetime import UTC, datetime

from dagu_common.clock import DAY, HOUR, SECOND
from dagu_coordinator.schedule.rules import CRON, rules_of
from tests.support.calendar_model import ShiftedModel
from tests.support.slot_model import Circuit, DagModel, EntryModel
from tests.support.wall_clock import at, firings

START = at("2026-03-20 00:00")  # Berlin's clocks go forward on the 29th.
HORIZON = START + 90 * DAY


def _cron(minute, hours, zone="UTC"):
    slots = firings(
        lambda wall: wall.minute == minute and wall.hour in hours, zone, START - DAY, HORIZON, step=30
    )
    return f'"CRON_TZ={zone} {minute} {",".join(map(str, hours))} * * *"', lambda first_seen: slots


def _every(period):
    return lambda first_seen: list(range(first_seen - first_seen % SECOND + period, HORIZON, period))


def _plain(settings, *versions, **model):
    sources = [f"schedule: {text}\n{settings}" for text, _ in versions]
    return DagModel(sources, {CRON: EntryModel([slots for _, slots in versions], **model)})


def _off_duty(slot):
    wall = datetime.fromtimestamp(slot // SECOND, UTC)
    return "excluded_day" if wall.weekday() == 6 else "outside_window" if 6 <= wall.hour < 18 else None


def _edited(world):
    """Entries without an id, whose slots spend half their time in jitter: an edit gives each a new key."""
    eight, entries, sources = _every(8 * HOUR), {}, []
    for version, (hours, jitter, region) in enumerate(
        [(8, 4, "eu"), (8, 4, "us"), (8, 6, "us"), (5, 3, "eu")]
    ):
        sources.append(f"schedule: {{every: {hours}h, jitter: {jitter}h, payload: {{region: {region}}}}}")
        [rule] = rules_of(world.parse("edited", sources[-1]).valid()[1], UTC)
        entries[rule.key] = EntryModel(
            [eight if hours == 8 else _every(hours * HOUR)],
            delay=lambda slot, first_seen, rule=rule: rule.fire_time(slot, first_seen) - slot,
            jitter=jitter * HOUR,
            versions=(version,),
        )
    return DagModel([*sources, "description: no schedule"], entries)


def _by_calendar(closures):
    def slots(weekdays):
        def matches(wall):
            return wall.weekday() in weekdays and wall.minute == 0 and wall.hour in (9, 15)

        found = firings(matches, "Europe/Berlin", START - DAY, HORIZON, step=30)
        return [lambda first_seen: found]

    def shifted(name, step, weekdays, *model):
        return ShiftedModel(slots(weekdays), name, *model, closures=closures, step=step, weekdays=weekdays)

    source = """catchup_window: 20h\noverlap_policy: all\nschedule:
      - {id: open, cron: "0 9,15 * * *", %s, command: open}
      - {id: later, cron: "0 9,15 * * MON,THU,FRI", shift: next, %s, command: later}
      - {id: sooner, cron: "0 9,15 * * WED,SAT,SUN", shift: previous, %s, command: sooner}
      - {id: bare, cron: "0 9,15 * * TUE,SAT", shift: previous, catch_up: skip, %s, command: bare}"""
    replaying = 20 * HOUR, 1000, "all", "all"
    entries = {
        "open": EntryModel(slots(range(7)), "open", *replaying, excluded=closures.verdict),
        "later": shifted("later", 1, (0, 3, 4), *replaying),
        "sooner": shifted("sooner", -1, (2, 5, 6), *replaying),
        "bare": shifted("bare", -1, (1, 5), 0, *replaying[1:]),
    }
    return DagModel([source.replace("%s", "except: closed, timezone: Europe/Berlin")], entries)


def simulated_dags(world, closures):
    catch_up = "catchup_window: 20h\nqueue: shared\noverlap_policy: "
    four, three = _cron(0, (0, 6, 12, 18)), _cron(30, (2, 9, 21), "Europe/Berlin")
    entries = """schedule:
      - {id: every, every: %s, catch_up: run_all, if_running: queue, command: a}
      - {id: nights, every: 5h, only_between: "18:00-06:00", not_on: sunday, if_running: cancel, command: b}
      - {id: spread, every: 9h, jitter: 2h, catch_up: run_once, command: c}"""
    spread = rules_of(world.parse("entries", entries % "7h").valid()[1], UTC)[2]
    return {
        "bare": _plain("queue: shared", four, three),
        "all": _plain(catch_up + "all", three, four, window=20 * HOUR, waiting="all", live="all"),
        "skip": _plain(catch_up + "skip", four, three, window=20 * HOUR),
        "latest": _plain(catch_up + "latest", four, window=20 * HOUR, waiting="latest", live="latest"),
        "breaker": _plain(
            "circuit_breaker: {threshold: 2, reset_after: 13h}", four, circuit=Circuit(2, 13 * HOUR)
        ),
        "edited": _edited(world),
        "calendar": _by_calendar(closures),
        "entries": DagModel(
            [entries % "7h", entries % "11h"],
            {
                "every": EntryModel([_every(7 * HOUR), _every(11 * HOUR)], "a", HORIZON, 100, "all", "queue"),
                "nights": EntryModel([_every(5 * HOUR)], "b", live="cancel", excluded=_off_duty),
                "spread": EntryModel(
                    [_every(9 * HOUR)],
                    "c",
                    HORIZON,
                    waiting="latest",
                    jitter=2 * HOUR,
                    delay=lambda slot, first_seen: spread.fire_time(slot, first_seen) - slot,
                ),
            },
        ),
    }
