"""Routes about schedules: pausing, slots, calendars, backfills and circuit breakers."""

from datetime import tzinfo
from typing import Annotated, cast

from fastapi import APIRouter, Query

from dagu_common.clock import format_duration, parse_instant, rfc3339
from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_common.text import shorten
from dagu_coordinator.operations import backfill, calendars, dags, entry_pauses, scheduling
from dagu_coordinator.operations.scheduling import EntryView
from dagu_coordinator.store.breaker_state import Circuit
from dagu_coordinator.web.api import bodies, responses, schedule_responses
from dagu_coordinator.web.api.dependencies import File, Reading, Running, require
from dagu_coordinator.web.api.run_views import instant

router = APIRouter(tags=["schedules"])


@router.post("/dags/{fileName}/suspend")
def suspend(installation: Running, file: File, body: bodies.Suspend) -> dict[str, bool]:
    """Pause or resume a schedule, or one `entry` of it. The answer has `suspended`."""
    if body.entry is not None and body.suspend:
        entry_pauses.suspend(installation, file, body.entry)
    elif body.entry is not None:
        entry_pauses.resume(installation, file, body.entry, catchup=body.catchup)
    elif body.suspend:
        scheduling.suspend(installation, file)
    else:
        scheduling.resume(installation, file, catchup=body.catchup)
    return {"suspended": body.suspend}


@router.get("/dags/{fileName}/slots")
def list_slots(
    installation: Reading,
    file: File,
    upcoming: Annotated[int, Query(ge=1, le=100, description="How many next times of each entry.")] = 5,
    limit: Annotated[int, Query(ge=1, le=10_000, description="How many past slots.")] = 100,
) -> schedule_responses.Slots:
    """Each entry with its next times, and what became of past slots, newest first."""
    view = scheduling.show(installation, file, upcoming, limit)
    return {
        "name": view.name,
        "errors": view.error.splitlines(),
        "suspended": view.suspended,
        "schedulerActive": view.scheduler_active,
        "backlog": view.backlog,
        "entries": [_entry(entry) for entry in view.entries],
        "slots": [cast(schedule_responses.Slot, scheduling.slot_record(row)) for row in view.slots],
    }


@router.get("/calendars")
def list_calendars(
    installation: Reading,
    upcoming: Annotated[int, Query(ge=1, le=1000, description="How many days and events of each.")] = 5,
) -> schedule_responses.Calendars:
    """The calendars in force, each with its next days and events, or with why it cannot be used."""
    views = calendars.listing(installation, "", upcoming)
    return {"calendars": [cast(schedule_responses.Calendar, calendars.record(view)) for view in views]}


@router.post("/dags/{fileName}/backfill")
def run_backfill(installation: Reading, file: File, body: bodies.Backfill) -> schedule_responses.Backfilled:
    """Queue a run for each slot from `start` to `end`, both included. `dryRun` only counts them."""
    if not body.dry_run:
        require(installation, Config.run_dags)
    zone = scheduling.zone_of(installation)
    start, end = _time("start", body.start, zone), _time("end", body.end, zone)
    planned = backfill.plan(installation, file, start, end, rerun=body.rerun)
    wanted = (each.run_id for each in planned if each.action != "skip")
    queued = set(wanted if body.dry_run else backfill.submit(installation, file, planned))
    view: schedule_responses.Backfilled = {
        "total": len(planned),
        "queued": len(queued),
        "skipped": len(planned) - len(queued),
        "slots": [
            {
                "entry": each.rule.label,
                "scheduledTime": rfc3339(each.slot.at),
                "dagRunId": each.run_id,
                "action": each.action if each.run_id in queued else "skip",
                "earlierStatus": each.earlier or "",
                "note": each.note,
            }
            for each in planned
        ],
    }
    return responses.warned(view, backfill.warnings_about(installation, file, planned))


@router.get("/dags/{fileName}/breaker")
def get_breaker(installation: Reading, file: File) -> schedule_responses.Breaker:
    """The circuit breaker and its changes, newest first. Its state is `off` if the DAG has none."""
    name = dags.listed_name(installation, file)
    breaker, changes = scheduling.breaker_history(installation, name)
    transitions = [scheduling.transition_record(change) for change in changes]
    if breaker is None:
        return {"name": name, "state": "off", "transitions": transitions}
    return {
        "name": name,
        "state": breaker.state.value,
        "transitions": transitions,
        "failures": breaker.failures,
        "threshold": breaker.threshold,
        "resetAfter": format_duration(breaker.reset_after),
        "openedAt": instant(breaker.opened_at),
        "probeAt": instant(breaker.opened_at + breaker.reset_after) if breaker.state is Circuit.OPEN else "",
    }


@router.post("/dags/{fileName}/breaker/reset")
def reset_breaker(installation: Running, file: File) -> schedule_responses.Breaker:
    """Close the circuit breaker."""
    scheduling.reset_breaker(installation, dags.listed_name(installation, file))
    return get_breaker(installation, file)


def _time(field: str, text: str, zone: tzinfo) -> int:
    try:
        return parse_instant(shorten(text, 100), zone, end_of_day=field == "end")
    except (ValueError, OverflowError) as error:
        raise InvalidError(f"{field}: {error}") from None


def _entry(entry: EntryView) -> schedule_responses.Entry:
    state = entry.state
    record = {
        **scheduling.entry_record(entry),
        "id": entry.rule.label,
        "description": entry.words,
        "status": entry.status,
        "next": [rfc3339(at) for at in entry.upcoming],
        "watermark": instant(state.watermark) if state else "",
        "lastFiredAt": instant(state.last_fired_at) if state else "",
        "lastSuccessAt": instant(state.last_success_at) if state else "",
    }
    return cast(schedule_responses.Entry, record)
