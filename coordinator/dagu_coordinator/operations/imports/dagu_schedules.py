"""Taking over from Dagu's scheduler: its suspensions, its queue, and how far it had come with each DAG."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from dagu_common import clock
from dagu_common.errors import ConflictError, InvalidError
from dagu_common.protocol.states import Trigger
from dagu_common.text import shorten
from dagu_common.workflow.schedule import Entry
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations import control, launch, scheduling
from dagu_coordinator.operations.imports.dagu_files import DagState, SchedulerState, UnreadableError
from dagu_coordinator.operations.imports.dagu_runs import read_run
from dagu_coordinator.operations.imports.dagu_survey import Count, Move, Seen
from dagu_coordinator.schedule.rules import CRON, Rule, rules_of
from dagu_coordinator.store import imports, schedules
from dagu_coordinator.store.slot_records import Decision, EntryState, Hold, Reason, Skip, Slot
from dagu_coordinator.store.transaction import Tx

_REMEDY = "put a valid file in the DAG folder, and import again"


def entry_of(file: DagFile | None, at: int | None) -> str | None:
    """The entry that has the slot of one of Dagu's runs, whose entries are plain cron or `at`."""
    schedule = file.dag.schedule if file and not file.error else None
    entries: Sequence[Entry] = schedule.start if schedule else ()
    return next((each.key for each in entries if each.at == at), CRON) if at else None


def take_suspensions(move: Move, state: SchedulerState) -> None:
    """Each flag is applied once, so a DAG that has been resumed here stays so."""
    try:
        flags = move.home.suspend_flags()
    except UnreadableError as error:
        move.complain(f"the suspensions: {error}")
        return
    installation, stems = move.installation, {file.file_name for file in move.files.values()}
    applied = installation.store.read(imports.suspensions)
    respelt = {_loosely(flag): at for flag, at in flags.items() if flag not in stems}
    for name, file in move.files.items():
        flagged_at = flags.get(file.file_name, respelt.get(_loosely(file.file_name)))
        if flagged_at == applied.get(name) or (flagged_at is None and name not in state.dags):
            continue
        if flagged_at is None:
            scheduling.resume(installation, file)
        else:
            scheduling.suspend(installation, file)
            move.counts[Count.SUSPENDED] += 1
        installation.store.write(partial(imports.note_suspension, dag=name, flagged_at=flagged_at))
    known = set(map(_loosely, stems))
    for flag in sorted(flag for flag in flags if _loosely(flag) not in known):
        move.warnings.append(f"{flag} is suspended in Dagu, and has no DAG file here; {_REMEDY}")


def take_queued(move: Move, run: Seen) -> bool:
    """Queue a run that never started, with its DAG's file as it is now. Returns whether that was possible."""
    source, file = read_run(run.folder, move.complain), move.files.get(run.dag)
    try:
        if not source or not file:
            raise InvalidError("it has no DAG file here")
        request = launch.Request(source.params, run.run_id, "", source.labels, run.trigger)
        new = launch.prepare(move.installation, file, request).run
        slot = replace(new, entry=entry_of(file, run.scheduled_at), scheduled_at=run.scheduled_at)
        control.enqueue(move.installation, [slot])
    except (InvalidError, ConflictError) as error:
        reason = str(error).partition("\n")[0]
        move.complain(f"the queued run {run.run_id} of {run.dag} is recorded as aborted: {reason}")
        return False
    move.counts[Count.QUEUED] += 1
    return True


def take_watermarks(move: Move, state: SchedulerState, found: Mapping[str, list[Seen]]) -> None:
    installation = move.installation
    zone, catches_up = scheduling.zone_of(installation), scheduling.catches_up(installation)
    for name in sorted({*state.dags, *found}):
        own = state.dags.get(name, DagState())
        slots = [run for run in found.get(name, ()) if run.scheduled_at]
        if not (file := move.files.get(name)) or file.error:
            if name in state.dags:
                lack = "its file is invalid" if file else "has no DAG file here"
                move.warnings.append(f"{name} has a watermark in Dagu, and {lack}; {_REMEDY}")
            continue
        for rule in rules_of(file.dag, zone, catches_up):
            if (watermark := _watermark(rule, state.last_tick, own, slots)) and _set(
                move, file, rule, watermark
            ):
                move.counts[Count.WATERMARKS] += 1


def _loosely(name: str) -> str:
    """Dagu names a flag after the file, with some characters replaced."""
    return re.sub(r"[\W_]", "-", name)


def _watermark(rule: Rule, last_tick: int, own: DagState, slots: Sequence[Seen]) -> int:
    """The time up to which Dagu had decided the entry's slots, or 0 if it did not know the entry."""
    if rule.entry.at is not None:
        consumed = {each.scheduled_time for each in own.one_offs.values() if each.status == "consumed"}
        if rule.entry.at in consumed or any(run.scheduled_at == rule.entry.at for run in slots):
            return rule.entry.at
        is_pending = any(each.scheduled_time == rule.entry.at for each in own.one_offs.values())
        return min(last_tick or clock.now(), rule.entry.at - 1) if is_pending else 0
    if not rule.entry.plain:
        return 0
    # The state is saved a little after a run is made, so the runs may know more.
    newest = max(slots, key=lambda run: run.scheduled_at or 0, default=None)
    own_mark = max(own.last_scheduled_time, (newest and newest.scheduled_at) or 0)
    # Dagu holds a backlog in memory and takes one slot a tick, so its ticks run ahead of a catch-up.
    if newest and newest.trigger is Trigger.CATCHUP and rule.window:
        return own_mark
    return max(own_mark, last_tick)


def _set(move: Move, file: DagFile, rule: Rule, watermark: int) -> bool:
    """Returns whether anything changed. A scheduler may be at work, so the state is compared again."""
    store, name = move.installation.store, file.name

    def write(tx: Tx, before: EntryState | None, after: EntryState, decisions: list[Decision]) -> bool:
        if schedules.entries(tx, name).get(rule.key) != before:
            return False
        schedules.ensure_dag(tx, name, shorten(file.path, 4096))
        schedules.save_entries(tx, name, {}, {rule.key: after})
        schedules.record(tx, name, decisions, ())
        schedules.update_dag(tx, name, backlog=len(schedules.backlog(tx, name)))
        schedules.wake(tx, name)
        return True

    while True:
        now, before = store.read(lambda tx: (tx.now, schedules.entries(tx, name).get(rule.key)))
        after, decisions = _joined(rule, before, min(watermark, now), now)
        if after == before:
            return False
        if store.write(partial(write, before=before, after=after, decisions=decisions)):
            return True


def _joined(
    rule: Rule, ours: EntryState | None, watermark: int, now: int
) -> tuple[EntryState, list[Decision]]:
    """The entry's state as if one scheduler had been at work all along."""
    timetable = rule.timetable
    fired_at = watermark if rule.entry.at == watermark else None
    upcoming = timetable.next(watermark, watermark)
    theirs = EntryState(rule.key, timetable.timing, watermark, watermark, upcoming, last_fired_at=fired_at)
    if ours is None:
        return theirs, []
    if watermark > ours.watermark:
        return ours._replace(watermark=watermark, next_slot=upcoming, timing=theirs.timing), []
    if watermark >= ours.first_seen_at or fired_at or not rule.starts:
        return ours, []
    if ours.watermark <= ours.first_seen_at:  # Our scheduler has seen it, and has fired nothing yet.
        return theirs, []
    return ours._replace(first_seen_at=watermark), _between(rule, watermark, ours.first_seen_at, now)


def _between(rule: Rule, start: int, end: int, now: int) -> list[Decision]:
    """For the slots after Dagu had stopped and before our scheduler first saw the entry."""
    times = rule.timetable.between(start, end, start)
    covered = [at for at in times[-rule.replay_limit :] if rule.window and at >= now - rule.window]
    missed = times[: len(times) - len(covered)]
    skip = [Skip(Slot(missed[0], rule.key), Reason.MISSED, missed[-1], len(missed))] if missed else []
    return [*skip, *(Hold(Slot(at, rule.key, catchup=True)) for at in covered)]
