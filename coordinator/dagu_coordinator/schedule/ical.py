"""From an iCalendar file to the days and times of its events.

It runs as a process of its own, which can be ended: a rule such as "every 30 February" can take very long to
expand. It reads the file from standard input, and prints JSON or, with status 1, what is wrong.
"""

import json
import re
import resource
import sys
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from typing import Any

import icalendar
import recurring_ical_events

from dagu_common.clock import SECOND, to_instant
from dagu_common.config.calendars import MAX_LABEL
from dagu_common.text import shorten, sniff_encoding

MAX_OCCURRENCES = 50_000
_TIMES = ("DTSTART", "DTEND", "DURATION", "RRULE", "RDATE", "EXDATE", "RECURRENCE-ID")
_FREQUENCIES = ("DAILY", "WEEKLY", "MONTHLY", "YEARLY")
_Span = tuple[int, int, str]


def expand(data: bytes, first_year: int, last_year: int) -> dict[str, Any]:
    # A day more at each end, for zones that are ahead or behind.
    first, last = date(first_year - 1, 12, 31), date(last_year + 1, 1, 2)
    days: dict[str, str] = {}
    timed: dict[str, list[_Span]] = {"spans": [], "floating": []}
    for count, event in enumerate(_occurrences(_text(data), first, last)):
        if count >= MAX_OCCURRENCES:
            limit = f"the limit of {MAX_OCCURRENCES:,} times in the years {first_year} to {last_year}"
            raise ValueError(f"its events occur more than {limit}")
        start, end, label = event["DTSTART"].dt, event["DTEND"].dt, _label(event)
        if _is_all_day(event):
            start, end = _date(start), _date(end)
            for day in range(
                max(start, first).toordinal(), min(max(end, start + timedelta(1)), last).toordinal()
            ):
                days.setdefault(date.fromordinal(day).isoformat(), label)
        else:
            start_at, end_at = (
                to_instant(each if each.tzinfo else each.replace(tzinfo=UTC)) for each in (start, end)
            )
            timed["spans" if start.tzinfo else "floating"].append(
                (start_at, max(end_at, start_at + SECOND), label)
            )
    return {"days": days, **{key: list(_apart(spans)) for key, spans in timed.items()}}


def _text(data: bytes) -> str:
    encoding = sniff_encoding(data)
    if encoding.startswith("utf-8"):
        data = re.sub(rb"\r?\n[ \t]", b"", data)  # A fold may fall inside a character.
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # A wrong guess can spoil only the names.
    text = re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).strip("\x1a\0 \t\n")
    text = re.sub(r"(?m)[ \t]+$", "", re.sub(r"\n[ \t]", "", text))
    if not text.upper().startswith("BEGIN:VCALENDAR"):
        raise ValueError(
            "it is not an iCalendar file, which starts with BEGIN:VCALENDAR" if text else "it is empty"
        )
    if not text.upper().endswith("END:VCALENDAR"):
        raise ValueError("it does not end with END:VCALENDAR, so it may have been cut short")
    return text + "\n"


def _occurrences(text: str, first: date, last: date) -> Iterator[Any]:
    for calendar in icalendar.Calendar.from_ical(text.encode(), multiple=True):
        if str(calendar.get("METHOD", "")).upper() == "CANCEL":
            continue
        versions = set()
        for number, event in enumerate(calendar.walk("VEVENT")):
            _check(event)
            # Generated files often give all events one UID, and only one of them would be left.
            version = str(event.get("UID")), str(event.get("SEQUENCE", 0))
            if "RECURRENCE-ID" not in event:
                if version in versions:
                    event["UID"] = f"{version[0]}/{number}"
                versions.add(version)
        for occurrence in recurring_ical_events.of(calendar).between(first, last):
            if str(occurrence.get("STATUS", "")).upper() != "CANCELLED":
                yield occurrence


def _check(event: Any) -> None:
    """The libraries pass over what they cannot read, which would leave a holiday out in silence."""
    subject = f'the event "{_label(event)}"'
    for name, reason in event.errors:
        if not name or name.upper() in _TIMES:
            raise ValueError(f"{subject} has {f'an invalid {name}' if name else 'a broken line'}: {reason}")
    if "DTSTART" not in event and str(event.get("STATUS", "")).upper() != "CANCELLED":
        raise ValueError(f"{subject} has no DTSTART")
    for name in ("DTSTART", "DTEND"):
        if isinstance(value := event.get(name), list):
            raise ValueError(f"{subject} has more than one {name}")
        if value and "TZID" in value.params and isinstance(value.dt, datetime) and not value.dt.tzinfo:
            raise ValueError(f'{subject} is in the unknown time zone "{value.params["TZID"]}"')
    rules = event.get("RRULE", [])
    for rule in rules if isinstance(rules, list) else [rules]:
        if str(rule.get("FREQ", [""])[0]).upper() not in _FREQUENCIES or rule.get("INTERVAL", [1])[0] < 1:
            raise ValueError(f"{subject} must repeat by the day, the week, the month or the year")


def _label(event: Any) -> str:
    return shorten(" ".join(str(event.get("SUMMARY", "")).split()), MAX_LABEL) or "an event"


def _is_all_day(event: Any) -> bool:
    """Outlook may write one as from midnight to midnight in its author's zone."""
    start = event["DTSTART"].dt
    is_marked = str(event.get("X-MICROSOFT-CDO-ALLDAYEVENT", "")).upper() == "TRUE"
    return not isinstance(start, datetime) or (is_marked and start.hour == start.minute == 0)


def _date(moment: date) -> date:
    return moment.date() if isinstance(moment, datetime) else moment


def _apart(spans: list[_Span]) -> Iterator[_Span]:
    """Where two overlap, the one that began first has the time."""
    covered = None
    for start, end, label in sorted(spans):
        if covered is None or end > covered:
            yield start if covered is None else max(start, covered), end, label
            covered = end


if __name__ == "__main__":
    first_year, last_year, seconds = map(int, sys.argv[1:])
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
    try:
        print(json.dumps(expand(sys.stdin.buffer.read(), first_year, last_year)))
    except Exception as error:  # noqa: BLE001 - the libraries raise errors of many kinds for a bad file
        print(json.dumps(str(error) or type(error).__name__))
        sys.exit(1)
