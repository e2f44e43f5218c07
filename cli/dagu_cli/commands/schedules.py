"""Commands that explain and pause schedules."""

from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dagu_cli import output
from dagu_cli.options import DagArgument, Format, FormatOption, argument, command, option, parse_time
from dagu_cli.output import counted, instant
from dagu_common import clock
from dagu_common.clock import format_duration, rfc3339
from dagu_common.config import Config
from dagu_common.errors import InvalidError
from dagu_coordinator.operations import dags
from dagu_coordinator.service.installation import Installation

if TYPE_CHECKING:
    from dagu_coordinator.operations.calendars import CalendarView
    from dagu_coordinator.operations.scheduling import EntryView
    from dagu_coordinator.store.breaker_state import Breaker

_ALL_EXCLUDED = "none: only_between or not_on rules out every slot"
_ALL_CLOSED = "none: a calendar, only_between or not_on rules out every slot for years"
_TRANSITIONS = {"TIME": "at", "FROM": "from", "TO": "to", "REASON": "reason", "RUN ID": "dagRunId"}
_EntryOption = Annotated[
    str | None, option("--entry", metavar="ID", help="Only this entry, as `dagu schedule show` names it.")
]


@command(Config.dags_dir)
def schedule_show(
    installation: Installation,
    dag: DagArgument,
    count: Annotated[
        int, option(min=1, max=1000, metavar="N", help="Next times for each entry. Default: 3.")
    ] = 3,
    limit: Annotated[int, option(min=1, max=10**6, metavar="N", help="Recent slots. Default: 20.")] = 20,
    format: FormatOption = Format.TABLE,
) -> None:
    """Why didn't it run? Each entry in words, its state, its next times, and recent slots with reasons."""
    from dagu_coordinator.operations import scheduling

    view = scheduling.show(installation, dags.find(installation, dag), count, limit)
    record = {
        "name": view.name,
        "error": view.error,
        "suspended": view.suspended,
        "schedulerActive": view.scheduler_active,
        "zone": str(view.zone),
        "backlog": view.backlog,
        "breaker": _breaker_record(view.breaker),
        "entries": [_entry_record(entry) for entry in view.entries],
        "slots": [scheduling.slot_record(row) for row in view.slots],
    }
    if format is Format.JSON:
        output.print_json(record)
    else:
        _print_schedule(record)


def _print_schedule(record: dict[str, Any]) -> None:
    suspended = "suspended" if record["suspended"] else ""
    output.print_fields(
        [
            ("DAG", record["name"]),
            ("Scheduler", "running" if record["schedulerActive"] else "not running, so nothing fires"),
            ("Zone", record["zone"] if record["entries"] else ""),
            ("Paused", "the file is invalid" if record["error"] else suspended),
            ("Error", record["error"]),
            ("Schedule", "" if record["entries"] or record["error"] else "none"),
            ("Breaker", record["breaker"] and record["breaker"]["state"]),
            ("Backlog", counted(record["backlog"], "slot") if record["backlog"] else ""),
        ]
    )
    for entry in record["entries"]:
        _print_entry(entry)
    if record["slots"]:
        print()
        output.print_table(("SLOT", "ENTRY", "OUTCOME", "RUN OR REASON"), map(_slot_row, record["slots"]))


def _print_entry(entry: dict[str, Any]) -> None:
    print(f"\n{output.printable(entry['id'])}: {entry['description']}")
    success = entry["lastSuccessAt"] and f"{entry['lastSuccessAt']} ({entry['lastSuccessRunId']})"
    watermark = entry["watermark"] or ""
    ahead = entry["shift"] != "previous" and watermark > rfc3339(clock.now() + clock.MINUTE)
    none = _ALL_CLOSED if entry["calendars"] else _ALL_EXCLUDED
    fields = [
        ("Status", entry["status"]),
        ("Waiting", f"the clock was set back; slots up to {watermark} are decided" if ahead else ""),
        ("Next", ", ".join(entry["next"]) or (none if entry["status"] == "active" else "")),
        ("Calendar", entry["calendarError"]),
        *(("Calendar", f"{each['scheduledTime']} {each['note']}") for each in entry["calendarNotes"]),
        ("Last fired", entry["lastFiredAt"]),
        ("Last success", success),
    ]
    output.print_fields(fields, "  ")


def _entry_record(entry: "EntryView") -> dict[str, Any]:
    from dagu_coordinator.operations import scheduling

    state, times = entry.state, [rfc3339(at) for at in entry.upcoming]
    return {
        "id": entry.rule.label,
        "description": entry.words,
        "command": entry.rule.entry.command,
        "status": entry.status,
        **scheduling.entry_record(entry),
        "nextRunAt": times[0] if times else None,
        "next": times,
        "watermark": state and instant(state.watermark),
        "lastFiredAt": state and instant(state.last_fired_at),
        "lastSuccessAt": state and instant(state.last_success_at),
        "lastSuccessRunId": state.last_success_run if state else "",
    }


def _slot_row(slot: dict[str, Any]) -> tuple[str, ...]:
    when = slot["scheduledTime"]
    if slot["count"] > 1:
        when += f" to {slot['lastScheduledTime']} ({slot['count']:,})"
    answer = f"{slot['reason']}: {slot['explanation']}" if slot["reason"] else slot["dagRunId"]
    if slot["explanation"] and not slot["reason"]:
        answer += f" ({slot['explanation']})"
    return when, slot["entry"], slot["outcome"], answer


@command(Config.zone)
def schedule_next(
    installation: Installation,
    cron: Annotated[str, argument("CRON", 'A quoted cron expression, such as "0 9 * * MON-FRI".')],
    after: Annotated[str, option(metavar="TIME", help="Start after this time. Default: now.")] = "",
    count: Annotated[
        int, option("--count", "-n", min=1, max=100_000, metavar="N", help="How many times. Default: 5.")
    ] = 5,
    name: Annotated[str, option("--name", metavar="DAG", help="The DAG's name, which settles each H.")] = "",
    format: FormatOption = Format.TABLE,
) -> None:
    """Print the next times of a cron expression, in UTC."""
    from dagu_common.workflow.cron import parse_cron

    start = parse_time(after, "--after", installation.config.zone) if after else clock.now()
    try:
        parsed = parse_cron(cron, name)
        if parsed.hashed and not name:
            raise ValueError("the times of H depend on the DAG's name; give it with --name")
        times = [rfc3339(at) for at in islice(parsed.after(start, installation.config.zone), count)]
    except (ValueError, OverflowError) as error:
        raise InvalidError(str(error)) from None
    if format is Format.JSON:
        output.print_json(times)
    else:
        print("\n".join(times))


@command()
def schedule_calendars(
    installation: Installation,
    name: Annotated[str, argument("NAME", "Only this calendar.")] = "",
    count: Annotated[
        int, option("--count", "-n", min=1, max=1000, metavar="N", help="How many of each. Default: 5.")
    ] = 5,
    format: FormatOption = Format.TABLE,
) -> None:
    """List the calendars in force, with their next days and events. Exit 1 if one is broken."""
    from dagu_coordinator.operations import calendars

    views = calendars.listing(installation, name, count)
    if format is Format.JSON:
        output.print_json(list(map(calendars.record, views)))
    elif views:
        output.print_table(
            ("CALENDAR", "WHEN", "WHAT"), (row for view in views for row in _calendar_rows(view))
        )
    else:
        output.say('There are no calendars. Add them under "calendars" in config.yaml.')
    raise typer.Exit(any(view.error for view in views))


def _calendar_rows(view: "CalendarView") -> list[tuple[str, str, str]]:
    rows = [(view.name, ", ".join(view.weekends), "weekend")] if view.weekends else []
    rows += [(view.name, f"{start} to {end}" if end else start, what) for start, end, what in view.upcoming]
    return rows or [(view.name, "", view.error or "nothing is to come")]


@command(Config.dags_dir)
def suspend(installation: Installation, dag: DagArgument, entry: _EntryOption = None) -> None:
    """Pause a DAG's schedule. Its runs go on, and it can still be started by hand."""
    from dagu_coordinator.operations import entry_pauses, scheduling

    file = dags.find(installation, dag)
    if entry is None:
        scheduling.suspend(installation, file)
    else:
        entry_pauses.suspend(installation, file, entry)
    output.say(f"Suspended {_subject(file.name, entry)}")


@command(Config.dags_dir)
def resume(
    installation: Installation,
    dag: DagArgument,
    no_catchup: Annotated[
        bool, option("--no-catchup", help="Record the slots of the pause as missed.")
    ] = False,
    entry: _EntryOption = None,
) -> None:
    """Resume a suspended schedule, catching up if the DAG asks for that."""
    from dagu_coordinator.operations import entry_pauses, scheduling

    file = dags.find(installation, dag)
    if entry is None:
        resumed = scheduling.resume(installation, file, catchup=not no_catchup)
    else:
        resumed = entry_pauses.resume(installation, file, entry, catchup=not no_catchup)
    name = _subject(file.name, entry)
    output.say(f"Resumed {name}" if resumed else f"{name} is not suspended.")
    view = scheduling.show(installation, file, upcoming=0, slots=0)
    if view.suspended:
        output.say("The DAG as a whole is still suspended; resume it without --entry.")
    if others := ", ".join(each.rule.label for each in view.entries if each.suspended):
        output.say(f"Still suspended, until resumed with --entry: {output.printable(others)}")


def _subject(dag: str, entry: str | None) -> str:
    return output.printable(dag if entry is None else f"{dag} (entry {entry})")


@command(Config.dags_dir)
def system_breaker(
    installation: Installation,
    dag: DagArgument,
    as_json: Annotated[bool, option("--json", help="Print JSON.")] = False,
    reset: Annotated[bool, option("--reset", help="Close the breaker.")] = False,
) -> None:
    """Show a DAG's circuit breaker and its history."""
    from dagu_coordinator.operations import scheduling

    name = dags.name_of(installation, dag)
    if reset:
        scheduling.reset_breaker(installation, name)
    breaker, changes = scheduling.breaker_history(installation, name)
    record = _breaker_record(breaker) or {"state": "off"}
    transitions = [scheduling.transition_record(change) for change in changes]
    if as_json:
        output.print_json({"name": name, **record, "transitions": transitions})
        return
    failures = breaker and f"{breaker.failures} in a row; it opens at {breaker.threshold}"
    output.print_fields(
        [
            ("DAG", name),
            ("State", record["state"]),
            ("Failures", failures),
            ("Next probe", record.get("probeAt")),
        ]
    )
    if not breaker:
        output.say("A breaker exists once a scheduler has seen circuit_breaker in the DAG's file.")
    if changes:
        print()
        output.print_columns(transitions, _TRANSITIONS)


def _breaker_record(breaker: "Breaker | None") -> dict[str, Any] | None:
    return breaker and {
        "state": breaker.state.value,
        "failures": breaker.failures,
        "threshold": breaker.threshold,
        "resetAfter": format_duration(breaker.reset_after),
        "openedAt": instant(breaker.opened_at),
        "probeAt": instant(breaker.opened_at + breaker.reset_after) if breaker.state == "open" else None,
    }
