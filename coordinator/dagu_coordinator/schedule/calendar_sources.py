"""Working a configured calendar out to its days and times."""

import json
import os
import signal
import subprocess
import sys
import warnings
from typing import Any

from dagu_common import extras
from dagu_common.config.calendars import MAX_LABEL, Source
from dagu_common.errors import DaguError, InvalidError, explain
from dagu_common.text import did_you_mean, format_size, shorten
from dagu_coordinator.store.calendars import Stored

YEARS = 10  # Holidays and files are worked out for this many years either side of the present one.
MAX_FILE_BYTES = 4 << 20
MAX_SECONDS = 10  # Of processor time, so that a busy machine breaks no calendar.
_WAIT_SECONDS = 120


def work_out(name: str, source: Source, year: int) -> Stored:
    try:
        return Stored(json.dumps(_content(source, year - YEARS, year + YEARS), sort_keys=True))
    except DaguError as error:
        return Stored(error=shorten(f'the calendar "{name}" is broken: {error}', 500))


def _content(source: Source, first: int, last: int) -> dict[str, Any]:
    content: dict[str, Any] = {"days": {}, "weekends": source.get("weekends", ())}
    if path := source.get("file"):
        content |= _events(path, first, last) | {"years": (first, last)}
    for code in source.get("holidays", ()):
        days, first, last = _holidays(code, first, last)
        content |= {"days": days | content["days"], "years": (first, last)}
    for day, label in source.get("dates", {}).items():
        content["days"][day] = label or content["days"].get(day, "")
    return content


def _holidays(code: str, first: int, last: int) -> tuple[dict[str, str], int, int]:
    """With the years among those asked for that the library knows."""
    extras.require("calendars", '"holidays"')
    import holidays
    from holidays.registry import EntityLoader

    place, _, region = (part.strip() for part in code.partition("-"))
    codes = {
        each.lower(): each
        for each in (*EntityLoader.get_country_codes(), *EntityLoader.get_financial_codes())
    }
    if place.lower() not in codes:
        hint = did_you_mean(place, codes).upper().replace("DID YOU MEAN", "did you mean")
        raise InvalidError(f'"{shorten(code, 60)}" is not a code such as US, DE-BY or NYSE{hint}')
    entity = getattr(holidays, codes[place.lower()])
    regions = {each.lower(): each for each in (*entity.subdivisions, *entity.subdivisions_aliases)}
    if region and region.lower() not in regions:
        known = ", ".join(entity.subdivisions) or "none"
        raise InvalidError(f'{place} has no region "{shorten(region, 60)}"; it has {known}')
    first, last = max(first, entity.start_year), min(last, entity.end_year)
    warnings.filterwarnings("ignore", module=r"holidays\b")  # Of lunar dates that lie far ahead.
    # Without a language, the names would depend on each process's locale.
    language = "en_US" if "en_US" in entity.supported_languages else entity.default_language
    found = entity(years=range(first, last + 1), subdiv=regions.get(region.lower()), language=language)
    return {day.isoformat(): shorten(label, MAX_LABEL) for day, label in found.items()}, first, last


def _events(path: str, first: int, last: int) -> dict[str, Any]:
    extras.require("calendars", "an iCalendar file")
    command = [
        sys.executable,
        "-P",
        "-m",
        "dagu_coordinator.schedule.ical",
        *map(str, (first, last, MAX_SECONDS)),
    ]
    try:
        done = subprocess.run(
            command, input=_read(path), capture_output=True, timeout=_WAIT_SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        raise InvalidError(f"{path}: the process that read it did not end in {_WAIT_SECONDS} s") from None
    except OSError as error:
        raise InvalidError(f"cannot read {explain(error)}") from None
    if done.returncode == -signal.SIGKILL:
        raise InvalidError(
            f"{path}: its events took more than {MAX_SECONDS} s, or too much memory, to work out"
        )
    try:
        answer = json.loads(done.stdout)
    except ValueError:
        last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        answer = f"the process that read it ended with status {done.returncode}: {last_words}"
    if not isinstance(answer, dict):
        raise InvalidError(f"{path}: {answer}")
    return answer


def _read(path: str) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):  # Opening a pipe would never return.
        raise InvalidError(f"{path} is not a file")
    with open(path, "rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InvalidError(f"{path} is larger than the limit of {format_size(MAX_FILE_BYTES)}")
    return data
