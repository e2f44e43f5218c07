"""A schedule entry in plain English."""

import calendar
from collections.abc import Callable, Collection

from dagu_common.clock import format_duration, rfc3339
from dagu_common.workflow.cron import Cron, parse_cron
from dagu_common.workflow.cron_fields import LAST, Expansion
from dagu_common.workflow.schedule import MONTHLY, Entry
from dagu_coordinator.schedule.rules import RESTART, STOP, Rule

_WEEKDAYS = ("Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday")
_ORDINALS = {1: "first", 2: "second", 3: "third", 4: "fourth", 5: "fifth", LAST: "last"}


def describe(rule: Rule) -> str:
    entry = rule.entry
    parts = ["; ".join(_timing(each, rule.dag) for each in rule.timetable.entries)]
    if entry.only_between:
        parts.append(
            "between " + " and ".join(f"{minute // 60:02}:{minute % 60:02}" for minute in entry.only_between)
        )
    if entry.not_on:
        from_monday = sorted(entry.not_on, key=lambda day: (day - 1) % 7)
        parts.append("not on " + " or ".join(_WEEKDAYS[day] for day in from_monday))
    if entry.only:
        parts.append("only on " + " or ".join(entry.only))
    if entry.except_:
        parts.append("except on " + " or ".join(entry.except_))
    if entry.shift:
        parts.append(f"moved to the {entry.shift} allowed day")
    if entry.jitter:
        parts.append(f"up to {format_duration(entry.jitter)} later")
    text = {STOP: "stop ", RESTART: "restart "}.get(rule.key, "") + ", ".join(parts)
    return text[0].upper() + text[1:] + (f" ({entry.timezone})" if entry.timezone else "")


def _cron(cron: Cron) -> str:
    days = []
    if cron.days.restricted:
        days.append(f"{_days(cron.days)} of the month")
    if cron.weekdays.restricted:
        days.append(_weekdays(cron.weekdays))
    text = _times(cron)
    if days:
        text = f"{text} on {' or on '.join(days)}"
    elif text.startswith("at"):
        text = f"every day {text}"
    if len(cron.months.values) < 12:
        text += f" in {_listing(cron.months.values, lambda month: calendar.month_name[month])}"
    return f"{text} ({cron.zone})" if cron.zone else text


def _days(days: Expansion) -> str:
    if days.nearest:
        (day,) = days.values
        return "the last weekday" if day == 31 else f"the weekday nearest day {day}"
    numbers = [f"day {_listing(days.values - {LAST}, str)}"] if days.values != {LAST} else []
    return " and ".join([*numbers, *["the last day"] * (LAST in days.values)])


def _weekdays(weekdays: Expansion) -> str:
    if not weekdays.nth:
        return _listing(weekdays.values, _WEEKDAYS.__getitem__)
    named = [
        f"the {ordinal} {name}"
        for which, ordinal in _ORDINALS.items()
        for day, name in enumerate(_WEEKDAYS)
        if (day, which) in weekdays.nth
    ]
    return f"{_joined(named)} of the month"


def _timing(entry: Entry, dag: str) -> str:
    if entry.cron:
        return _cron(parse_cron(entry.cron, dag))
    if entry.every:
        return "every month" if entry.every == MONTHLY else f"every {format_duration(entry.every)}"
    if entry.at is not None:
        return f"once at {rfc3339(entry.at)}"
    return f"once, {format_duration(entry.after or 0)} after it is first seen"


def _times(cron: Cron) -> str:
    minutes, hours = sorted(cron.minutes.values), sorted(cron.hours.values)
    scattered = not _step(hours, 24) and any(first == last for first, last in _spans(hours))
    if len(minutes) * len(hours) <= 4 or (len(minutes) == 1 and scattered):
        return f"at {_joined([f'{hour:02}:{minute:02}' for hour in hours for minute in minutes])}"
    if minute_step := _step(minutes, 60):
        text = "every minute" if minute_step == 1 else f"every {minute_step} minutes"
    else:
        hour_step = _step(hours, 24)
        text = f"every {hour_step} hours" if hour_step and hour_step > 1 else "every hour"
        text += f" at {_joined([f':{minute:02}' for minute in minutes])}" if minutes != [0] else ""
        hours = list(range(24)) if hour_step else hours
    spans = [f"{first:02}:{minutes[0]:02} to {last:02}:{minutes[-1]:02}" for first, last in _spans(hours)]
    return text if len(hours) == 24 else f"{text} from {_joined(spans)}"


def _step(values: list[int], whole: int) -> int | None:
    step = whole // len(values)
    return step if len(values) > 1 and values == list(range(0, whole, step)) else None


def _spans(values: Collection[int]) -> list[tuple[int, int]]:
    firsts = sorted(value for value in values if value - 1 not in values)
    lasts = sorted(value for value in values if value + 1 not in values)
    return list(zip(firsts, lasts, strict=True))


def _listing(values: Collection[int], name: Callable[[int], str]) -> str:
    words: list[str] = []
    for first, last in _spans(values):
        words += [f"{name(first)} to {name(last)}"] if last - first > 1 else map(name, range(first, last + 1))
    return _joined(words)


def _joined(words: list[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
