"""Asking what a schedule did and will do, and pausing it."""

from contextlib import suppress
from dataclasses import replace
from datetime import tzinfo
from itertools import islice
from typing import Any, NamedTuple

from dagu_common.clock import rfc3339
from dagu_common.config import Config
from dagu_common.errors import ConflictError
from dagu_common.protocol.event_types import EventType
from dagu_common.text import shorten
from dagu_common.workflow.dag import Dag
from dagu_common.zones import zone_named
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.schedule import calendar_lookup, calendar_notes, planner, tick
from dagu_coordinator.schedule.rules import RESTART, STOP, Rule, entry_label, rules_of
from dagu_coordinator.schedule.words import describe
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import breakers, definitions, entry_pauses, lease, schedules
from dagu_coordinator.store.breaker_state import Breaker, Circuit
from dagu_coordinator.store.schedules import DagRow, SlotRow
from dagu_coordinator.store.slot_records import Decision, EntryState, Hold, Reason, Skip
from dagu_coordinator.store.transaction import Tx


class EntryView(NamedTuple):
    rule: Rule
    words: str
    status: str  # active, paused_invalid, paused_manual, calendar_error or exhausted
    state: EntryState | None  # None until a scheduler has seen it.
    upcoming: list[int]
    now: int  # Its next times are those after this.
    suspended: bool = False  # On its own, whatever its DAG is.

    @property
    def notes(self) -> list[calendar_notes.Note]:
        """What calendars do to its slots, up to the last of its next times."""
        return calendar_notes.between(self.rule, self.state, self.now, max(self.upcoming, default=0))


class ScheduleView(NamedTuple):
    name: str
    error: str
    suspended: bool
    scheduler_active: bool
    zone: tzinfo  # Of the entries that name none.
    entries: list[EntryView]
    slots: list[SlotRow]  # Newest first.
    backlog: int
    breaker: Breaker | None


def zone_in_force(tx: Tx, config: Config) -> tzinfo:
    """The scheduler's `tz`, which may not be ours. Once it has stopped, one that is set here wins."""
    held = lease.read(tx)
    if held.holder or not config.is_set(Config.zone):
        with suppress(ValueError):  # None has run yet, or its host's zone has no name.
            return zone_named(held.policy.zone)
    return config.zone


def zone_of(installation: Installation) -> tzinfo:
    return installation.store.read(lambda tx: zone_in_force(tx, installation.config))


def rules_in_force(tx: Tx, config: Config, dag: Dag, zone: tzinfo, queues_enabled: bool = True) -> list[Rule]:
    calendars = calendar_lookup.in_force(tx, config, calendar_lookup.names_in([dag]))
    return rules_of(dag, zone, queues_enabled, calendars)


def catches_up(installation: Installation) -> bool:
    """Whether `catchup_window` has any effect, which takes queues."""
    return installation.store.read(lambda tx: _queues_enabled(tx, installation.config))


def show(installation: Installation, file: DagFile, upcoming: int = 5, slots: int = 20) -> ScheduleView:
    def read(tx: Tx) -> ScheduleView:
        row = row_of(tx, file)
        name = row.name if row else file.name
        dag = None if file.error else file.dag
        if dag is None and row and row.definition:
            dag = installation.loader.load(definitions.load(tx, row.definition))
        suspended = bool(row and row.suspended)
        paused = "paused_manual" if suspended else ""
        if file.error:
            paused = "paused_invalid"
        zone = zone_in_force(tx, installation.config)
        return ScheduleView(
            name=name,
            error=file.error,
            suspended=suspended,
            scheduler_active=lease.active(tx) is not None,
            zone=zone,
            entries=entry_views(tx, installation.config, name, dag, zone, paused, upcoming) if dag else [],
            slots=schedules.recent_slots(tx, name, slots),
            backlog=row.backlog if row else 0,
            breaker=breakers.load(tx, name),
        )

    return installation.store.read(read)


def entry_views(
    tx: Tx, config: Config, name: str, dag: Dag, zone: tzinfo, paused: str, count: int
) -> list[EntryView]:
    """`paused` is the status of a paused DAG's entries, and empty for any other DAG."""
    states = schedules.entries(tx, name) if dag.schedule else {}
    pauses = entry_pauses.load(tx, name) if dag.schedule else {}
    suspended = {key for key, pause in pauses.items() if pause.suspended}
    breaker = breakers.load(tx, name) if dag.circuit_breaker else None
    probe_at = breaker.opened_at + breaker.reset_after if breaker and breaker.state is Circuit.OPEN else 0
    return [
        _entry_view(
            rule,
            states.get(rule.key),
            paused or ("paused_manual" if rule.key in suspended else ""),
            max(tx.now, probe_at - 1) if rule.key != STOP else tx.now,
            count,
        )._replace(suspended=rule.key in suspended)
        for rule in rules_in_force(tx, config, dag, zone)
    ]


def next_run(entries: list[EntryView]) -> int | None:
    times = [entry.upcoming[0] for entry in entries if entry.upcoming and entry.rule.key != STOP]
    return min(times, default=None)


def _entry_view(rule: Rule, state: EntryState | None, paused: str, now: int, count: int) -> EntryView:
    """Its next times are those after `now`. An open breaker puts that off until its probe."""
    first_seen_at, since = (state.first_seen_at, state.watermark) if state else (now, now)
    # A slot whose jitter or shift has not run out is still to come, and so is a one-shot that is overdue.
    since = since if rule.entry.once else max(since, now - rule.entry.jitter - rule.reach)
    times = (at for at in rule.upcoming(since, first_seen_at) if at > now or rule.entry.once)
    exhausted = rule.timetable.next(since, first_seen_at) is None
    status = "exhausted" if exhausted else paused or ("calendar_error" if rule.calendar_error else "active")
    return EntryView(rule, describe(rule), status, state, [] if paused else list(islice(times, count)), now)


def entry_record(entry: EntryView) -> dict[str, Any]:
    """What both the CLI and the API give in JSON of its suspension and its calendars."""
    return {
        "suspended": entry.suspended,
        "calendars": list(entry.rule.entry.calendars),
        "shift": entry.rule.entry.shift or "",
        "calendarError": entry.rule.calendar_error,
        "calendarNotes": [{"scheduledTime": rfc3339(at), "note": note} for at, note in entry.notes],
    }


def slot_record(row: SlotRow) -> dict[str, Any]:
    """As both the CLI and the API give it in JSON."""
    return {
        "entry": entry_label(row.entry),
        "scheduledTime": rfc3339(row.first_at),
        "lastScheduledTime": rfc3339(row.last_at),
        "count": row.slots,
        "outcome": row.outcome,
        "catchup": bool(row.catchup),
        "reason": row.reason,
        "explanation": ": ".join(filter(None, (row.reason and Reason(row.reason).meaning, row.detail))),
        "dagRunId": row.run_id,
    }


def transition_record(change: breakers.Transition) -> dict[str, str]:
    """As both the CLI and the API give it in JSON."""
    return {
        "at": rfc3339(change.happened_at),
        "from": change.from_state,
        "to": change.to_state,
        "reason": change.reason,
        "dagRunId": change.run_id,
    }


def suspend(installation: Installation, file: DagFile) -> None:
    def pause(tx: Tx) -> None:
        name = _ensure_row(tx, file)
        schedules.update_dag(tx, name, suspended=1)
        schedules.wake(tx, name)
        by.did(tx, EventType.DAG_SUSPENDED, f"suspended {name}", name)

    by = actor()
    installation.store.write(pause)


def resume(installation: Installation, file: DagFile, *, catchup: bool = True) -> bool:
    """Returns whether it was suspended."""

    def unpause(tx: Tx) -> bool:
        if (row := row_of(tx, file)) and row.suspended:
            forgo_until = row.forgo_until if catchup else tx.now
            schedules.update_dag(tx, row.name, suspended=0, resumed_at=tx.now, forgo_until=forgo_until)
            schedules.wake(tx, row.name)
            by.did(tx, EventType.DAG_RESUMED, f"resumed {row.name}", row.name)
            return True
        return False

    by = actor()
    return installation.store.write(unpause)


def preview_catchup(installation: Installation, file: DagFile, window: int | None = None) -> list[Decision]:
    """What the planner would decide if a scheduler started now, or the DAG and its entries were resumed now.

    `window` is tried in place of the DAG's own `catchup_window`.
    """
    dag = file.dag if window is None else file.dag.model_copy(update={"catchup_window": window})

    def read(tx: Tx) -> list[Decision]:
        row, held = row_of(tx, file), lease.read(tx)
        if row is None:
            return []
        facts = replace(tick.gather(tx, row, dag, held), watching_since=tx.now, last_tick=held.renewed_at)
        facts = replace(facts, pauses={key: each._replace(suspended=0) for key, each in facts.pauses.items()})
        config = installation.config
        rules = rules_in_force(tx, config, dag, zone_in_force(tx, config), _queues_enabled(tx, config))
        actions = planner.plan(rules, facts, tx.now).actions
        decided = {action.slot: action for action in actions if isinstance(action, Decision)}
        every = {**{slot: Hold(slot) for slot in facts.backlog}, **decided}
        for slot, action in every.items():
            if isinstance(action, Hold) and (slot.entry, slot.at) in facts.ran:
                every[slot] = Skip(slot, Reason.ALREADY_EXISTS, slot.at)
        return [every[slot] for slot in sorted(every) if slot.entry not in (STOP, RESTART)]

    return installation.store.read(read)


def breaker_history(
    installation: Installation, name: str, limit: int = 50
) -> tuple[Breaker | None, list[breakers.Transition]]:
    return installation.store.read(lambda tx: (breakers.load(tx, name), breakers.history(tx, name, limit)))


def reset_breaker(installation: Installation, name: str) -> None:
    def reset(tx: Tx) -> None:
        if not (breaker := breakers.load(tx, name)):
            raise ConflictError(f"{name} has no circuit breaker")
        breakers.change(tx, name, breaker, breaker.closed(), "reset by an operator")
        by.did(tx, EventType.BREAKER_RESET, f"reset the circuit breaker of {name}", name)

    by = actor()
    installation.store.write(reset)


def row_of(tx: Tx, file: DagFile) -> DagRow | None:
    """A broken file cannot say its name, so it is known by its path."""
    by_path = schedules.dag_row_at(tx, file.path) if file.error else None
    return by_path or schedules.dag_row(tx, file.name)


def name_of(tx: Tx, file: DagFile) -> str:
    row = row_of(tx, file)
    return row.name if row else shorten(file.name, 512)


def _ensure_row(tx: Tx, file: DagFile) -> str:
    if row := row_of(tx, file):
        return row.name
    schedules.ensure_dag(tx, file.name, shorten(file.path, 4096))
    return file.name


def _queues_enabled(tx: Tx, config: Config) -> bool:
    held = lease.read(tx)
    return held.policy.queues_enabled if held.holder else config.queues_enabled
