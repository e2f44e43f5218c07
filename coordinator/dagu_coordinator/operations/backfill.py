"""Running a range of past slots. It moves no watermark, and never repeats a slot unless asked to."""

from functools import partial
from itertools import compress, groupby
from typing import NamedTuple

from dagu_common.clock import rfc3339
from dagu_common.errors import InvalidError
from dagu_common.protocol.event_types import EventType
from dagu_common.protocol.states import State
from dagu_coordinator.catalog.dag_file import DagFile
from dagu_coordinator.operations.acts import actor
from dagu_coordinator.operations.scheduling import rules_in_force, zone_of
from dagu_coordinator.schedule.rules import Rule
from dagu_coordinator.schedule.slot_inputs import slot_run
from dagu_coordinator.service.installation import Installation
from dagu_coordinator.store import records, runs, schedules, slot_runs
from dagu_coordinator.store.records import Attempt, Cause, Priority
from dagu_coordinator.store.slot_records import Reason, Slot
from dagu_coordinator.store.transaction import Tx, batched

MAX_BACKFILL = 10_000


class BackfillSlot(NamedTuple):
    rule: Rule
    slot: Slot
    run_id: str
    action: str  # run, rerun, or skip with `earlier` or `note` saying why
    earlier: State | None
    is_outdated: bool = False  # It would be run again from another definition than today's.
    note: str = ""  # What a calendar does to it.


def plan(
    installation: Installation, file: DagFile, start: int, end: int, *, rerun: bool = False
) -> list[BackfillSlot]:
    """Every start slot from `start` to `end`, both included, and what a backfill would do with it."""
    definition, dag = file.valid()
    zone = zone_of(installation)
    every = installation.store.read(lambda tx: rules_in_force(tx, installation.config, dag, zone))
    rules = [rule for rule in every if rule.starts]
    if not rules:
        raise InvalidError(f"{dag.name} has no start schedule, so it has no slots to backfill")
    if start > end:
        raise InvalidError(f"the start {rfc3339(start)} is after the end {rfc3339(end)}")

    def read(tx: Tx) -> list[BackfillSlot]:
        states = schedules.entries(tx, dag.name)
        planned: list[BackfillSlot] = []
        for rule in rules:
            first_seen_at = states[rule.key].first_seen_at if rule.key in states else start
            earlier = slot_runs.between(tx, dag.name, rule.key, start, end, 2 * MAX_BACKFILL)
            for count, at in enumerate(rule.timetable.after(start - 1, first_seen_at)):
                if at > end:
                    break
                if len(planned) >= MAX_BACKFILL or count > 100 * MAX_BACKFILL:
                    raise InvalidError(
                        f"the range has more than the limit of {MAX_BACKFILL:,} slots; split it"
                    )
                if min(at, rule.moved(at)) > tx.now:
                    raise InvalidError(
                        f"the slot {rfc3339(at)} is in the future; a backfill runs only past slots"
                    )
                if not rule.exclusion(at):
                    slot = Slot(at, rule.key, catchup=True)
                    each = _backfill_slot(rule, slot, earlier.get(at), rerun, definition.hash)
                    planned.append(_by_calendars(each, first_seen_at, tx.now))
        return sorted(planned, key=lambda each: each.slot)

    return installation.store.read(read)


def warnings_about(installation: Installation, file: DagFile, planned: list[BackfillSlot]) -> list[str]:
    warnings = [installation.catalog.base.warning(file.valid()[0].base)]
    if outdated := sum(each.is_outdated for each in planned):
        reason = "the DAG or base.yaml has changed since, and a rerun keeps them as they were"
        warnings.append(f"{outdated:,} of these runs were created earlier; {reason}")
    return list(filter(None, warnings))


def submit(installation: Installation, file: DagFile, planned: list[BackfillSlot]) -> list[str]:
    """Queue a plan's runs behind live ones, in order. Returns the ids of those that were queued."""
    definition, dag = file.valid()
    planned = [each for each in planned if each.action != "skip"]
    tree = installation.dependencies.freeze(definition, dag) if dag.shipped_ and planned else ""
    wanted = [(each, slot_run(definition, dag, each.rule, each.slot, tree)) for each in planned]
    placement, queued = runs.Placement(Priority.BACKFILL), []

    def create(tx: Tx, some: list[tuple[BackfillSlot, runs.NewRun]]) -> list[str]:
        """The scheduler or another backfill may have got to a slot since the plan was made."""
        created = []
        for action, alike in groupby(some, lambda pair: pair[0].action):
            ids, new = zip(*((each.run_id, run) for each, run in alike), strict=True)
            if action == "rerun":
                found = tx.together(partial(records.latest, dag=dag.name, run_id=run_id) for run_id in ids)
                ended = [each for each in found if each and each.state.finished]
                runs.add_attempts(tx, [runs.Further(each, Cause.MANUAL, placement, False) for each in ended])
                created += [each.run_id for each in ended]
                new = tuple(
                    run for run, each in zip(new, found, strict=True) if not each
                )  # Removed meanwhile.
            created += [run.run_id for run in compress(new, runs.create_missing(tx, new, placement))]
        if created:
            by.did(tx, EventType.DAG_BACKFILLED, f"backfilled {len(created):,} slots of {dag.name}", dag.name)
        return created

    by = actor()
    for some in batched(wanted):
        queued += installation.store.write(partial(create, some=list(some)))
    return queued


def _by_calendars(planned: BackfillSlot, first_seen_at: int, now: int) -> BackfillSlot:
    """A slot that has been put off to a time still to come is left to the scheduler."""
    rule, at = planned.rule, planned.slot.at
    refusal = rule.refusal(at, first_seen_at)
    if refusal and refusal.reason is Reason.CALENDAR_ERROR:
        raise InvalidError(f"the slot {rfc3339(at)} cannot be backfilled: {refusal.detail}")
    note = ": ".join(refusal) if refusal else rule.shift_note(at)
    if refusal or rule.moved(at) > now:
        run_id = planned.run_id if planned.earlier else ""
        return planned._replace(action="skip", run_id=run_id, is_outdated=False, note=note)
    return planned._replace(note=note)


def _backfill_slot(rule: Rule, slot: Slot, earlier: Attempt | None, rerun: bool, today: str) -> BackfillSlot:
    if earlier is None:
        return BackfillSlot(rule, slot, rule.run_id(slot), "run", None)
    action = "rerun" if rerun and earlier.state.finished else "skip"
    return BackfillSlot(
        rule, slot, earlier.run_id, action, earlier.state, action == "rerun" and earlier.definition != today
    )
