"""One pass of the scheduler: gather each due DAG's facts, plan, and write the plan.

A slot's row, its run and its entry's watermark are written in the caller's one transaction.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import partial
from typing import NamedTuple

from dagu_common import logfmt
from dagu_common.clock import SECOND
from dagu_common.errors import DaguError, InvalidError
from dagu_common.proto import worker_pb2 as pb
from dagu_common.text import shorten
from dagu_common.workflow.dag import Dag
from dagu_common.workflow.loader import Loader
from dagu_coordinator.schedule import alerts, calendar_lookup
from dagu_coordinator.schedule.planner import plan
from dagu_coordinator.schedule.plans import Facts, Plan, Replay
from dagu_coordinator.schedule.rules import Rule, rules_of
from dagu_coordinator.schedule.slot_inputs import slot_run
from dagu_coordinator.store import (
    breakers,
    definitions,
    entry_pauses,
    lease,
    lifecycle,
    records,
    runs,
    schedules,
    slot_runs,
)
from dagu_coordinator.store.lease import Lease
from dagu_coordinator.store.schedules import DagRow, Progress
from dagu_coordinator.store.slot_records import Decision, Dispatch, Reason, Skip, Stop
from dagu_coordinator.store.transaction import OutageError, Tx, UnstorableError

BATCH = 100  # DAGs in one transaction, so that other writes get their turn.
_AFTER_FAULT = 5 * SECOND


class Frozen(NamedTuple):
    """A DAG's dependencies, made ready for its next run."""

    definition: str
    tree: str
    fault: str


_NOTHING_FROZEN = Frozen("", "", "")


@dataclass
class Tick:
    """What a pass did."""

    now: int
    replays: list[Replay] = field(default_factory=list)
    decisions: list[tuple[str, Decision]] = field(default_factory=list)
    completed: Progress | None = None
    wake_at: int | None = None
    unfrozen: list[tuple[str, pb.Definition]] = field(default_factory=list)  # Left undecided for now.


class _Due(NamedTuple):
    name: str
    facts: Facts
    plan: Plan
    decisions: list[Decision]

    def refuse(self, index: int, reason: str) -> None:
        slot = self.decisions[index].slot
        self.decisions[index] = Skip(slot, Reason.INVALID_RUN, slot.at, detail=shorten(reason, 500))


class _Wanted(NamedTuple):
    run: runs.NewRun
    refuse: Callable[[str], None]


class _Setting(NamedTuple):
    held: Lease
    loader: Loader
    zone: tzinfo
    frozen: Mapping[str, Frozen]


def tick(tx: Tx, term: int, loader: Loader, zone: tzinfo, frozen: Mapping[str, Frozen] = {}) -> Tick:
    setting, result = _Setting(lease.check(tx, term), loader, zone, frozen), Tick(tx.now)
    _decide_or_split(tx, schedules.due(tx, BATCH), setting, result)
    _track_progress(tx, result)
    result.wake_at = schedules.next_wake(tx)
    return result


def gather(tx: Tx, row: DagRow, dag: Dag, held: Lease) -> Facts:
    entries = schedules.entries(tx, row.name)
    backlog = schedules.backlog(tx, row.name) if row.backlog else []
    oldest = {key: state.watermark for key, state in entries.items()}
    for slot in backlog:
        oldest[slot.entry] = min(oldest.get(slot.entry, slot.at), slot.at - 1)
    ran = {
        (key, at) for key, since in oldest.items() for at in slot_runs.times_after(tx, row.name, key, since)
    }
    breaker = breakers.load(tx, row.name) if dag.circuit_breaker else None
    probe = records.latest(tx, row.name, breaker.probe) if breaker and breaker.probe else None
    return Facts(
        entries=entries,
        backlog=backlog,
        busy=slot_runs.busy_commands(tx, row.name),
        ran=ran,
        successes=slot_runs.other_successes(tx, row.name) if dag.skip_if_successful else (),
        breaker=breaker,
        probing=bool(probe and probe.active),
        # A time that is still to come was noted before the clock was set back.
        watching_since=max(
            (at for at in (held.acquired_at, row.resumed_at, held.maintenance.unpaused_at) if at <= tx.now),
            default=0,
        ),
        last_tick=row.changed_at,
        forgo_until=row.forgo_until,
        pauses=entry_pauses.load(tx, row.name),
    )


def _decide_or_split(tx: Tx, rows: list[DagRow], setting: _Setting, result: Tick) -> None:
    try:
        with tx.savepoint():
            decided, unfrozen = _decide(tx, rows, setting)
    except OutageError:
        raise
    except Exception:  # noqa: BLE001 - one DAG must stop no other
        if len(rows) > 1:
            for half in (rows[: len(rows) // 2], rows[len(rows) // 2 :]):
                _decide_or_split(tx, half, setting, result)
        for row in rows if len(rows) == 1 else ():
            logfmt.bug("A DAG could not be scheduled; it will be tried again", dag=row.name)
            schedules.update_dag(tx, row.name, wake_at=tx.now + _AFTER_FAULT)
        return
    result.unfrozen += unfrozen
    for due in decided:
        result.replays += due.plan.replays
        result.decisions += [(due.name, decision) for decision in due.decisions]


def _decide(
    tx: Tx, rows: list[DagRow], setting: _Setting
) -> tuple[list[_Due], list[tuple[str, pb.Definition]]]:
    held, loader, zone, ready = setting
    for row in rows:
        if not row.firing or held.maintenance.pause:  # Unpausing wakes them all.
            schedules.update_dag(tx, row.name, wake_at=None)
    rows = [row for row in rows if row.firing and not held.maintenance.pause]
    stored = tx.together(partial(definitions.load, hash=row.definition or "") for row in rows)
    dags = list(map(loader.load, stored))
    known = tx.together(
        partial(gather, row=row, dag=dag, held=held) for row, dag in zip(rows, dags, strict=True)
    )
    calendars = calendar_lookup.published(tx, calendar_lookup.names_in(dags))
    decided, unfrozen, wanted = [], [], []
    for row, definition, dag, facts in zip(rows, stored, dags, known, strict=True):
        rules = rules_of(dag, zone, held.policy.queues_enabled, calendars)
        due = _Due(row.name, facts, plan(rules, facts, tx.now), [])
        frozen = ready.get(row.name, _NOTHING_FROZEN) if dag.shipped_ else _NOTHING_FROZEN
        if dag.shipped_ and frozen.definition != definition.hash and any(map(_starts_run, due.plan.actions)):
            schedules.update_dag(tx, row.name, wake_at=tx.now + _AFTER_FAULT)  # Or sooner, once they are.
            unfrozen.append((row.name, definition))
        else:
            decided.append(due)
            alerts.of_backlog(tx, dag, {rule.key: rule for rule in rules}, due.plan.actions)
            wanted += _carry_out(tx, definition, dag, {rule.key: rule for rule in rules}, due, frozen)
    _create(tx, wanted)
    resumed = {row.name: max(row.resumed_at, held.maintenance.unpaused_at) for row in rows}
    for due in decided:
        _record(tx, due)
        alerts.of_decisions(tx, due.name, due.decisions, resumed[due.name])
    return decided, unfrozen


def _starts_run(action: object) -> bool:
    return isinstance(action, Dispatch) and bool(action.run_id)


def _carry_out(
    tx: Tx, definition: pb.Definition, dag: Dag, rules: dict[str, Rule], due: _Due, frozen: Frozen
) -> list[_Wanted]:
    """Returns the runs that are still to be created."""
    wanted: list[_Wanted] = []
    for action in due.plan.actions:
        if isinstance(action, Stop):
            _create(tx, wanted)  # It applies to them too.
            wanted = []
            for attempt in slot_runs.stoppable(tx, dag.name, action.command):
                lifecycle.stop(tx, attempt, action.reason)
            continue
        due.decisions.append(action)
        if not _starts_run(action):
            continue
        refuse = partial(due.refuse, len(due.decisions) - 1)
        try:
            if frozen.fault:
                raise InvalidError(frozen.fault)
            run = slot_run(definition, dag, rules[action.slot.entry], action.slot, frozen.tree)
            wanted.append(_Wanted(run, refuse))
        except DaguError as error:
            refuse(str(error))
    return wanted


def _create(tx: Tx, wanted: list[_Wanted]) -> None:
    if not wanted:
        return
    try:
        with tx.savepoint():
            created = runs.create_missing(tx, [each.run for each in wanted])
    except UnstorableError as error:
        if len(wanted) == 1:
            wanted[0].refuse(str(error))
        for each in wanted if len(wanted) > 1 else ():
            _create(tx, [each])
        return
    for each, is_new in zip(wanted, created, strict=True):
        if not is_new:
            each.refuse(runs.taken(each.run))


def _record(tx: Tx, due: _Due) -> None:
    name, facts, planned, decisions = due
    schedules.record(tx, name, decisions, facts.backlog)
    schedules.save_entries(tx, name, facts.entries, planned.entries)
    entry_pauses.save(tx, name, facts.pauses, planned.pauses)
    if facts.breaker and planned.breaker:
        breakers.change(
            tx, name, facts.breaker, planned.breaker, "reset_after has passed", planned.breaker.probe
        )
    # The plan took its runs to be created. If one was not, no finish will come to wake the backlog.
    stalled = any(isinstance(each, Skip) and each.reason is Reason.INVALID_RUN for each in decisions)
    stopped = any(isinstance(action, Stop) for action in planned.actions)
    wake_at = tx.now if planned.backlog and (stalled or stopped) else planned.wake_at
    schedules.update_dag(tx, name, backlog=planned.backlog, wake_at=wake_at)


def _track_progress(tx: Tx, result: Tick) -> None:
    before = schedules.progress(tx)
    catchup = [decision for _, decision in result.decisions if decision.slot.catchup]
    if not before and not catchup:
        return
    started_at, total, dispatched, skipped = before or Progress(tx.now)
    dispatched += sum(isinstance(each, Dispatch) for each in catchup)
    skipped += sum(isinstance(each, Skip) for each in catchup)
    # A DAG that is resumed brings back a backlog that no replay announces.
    total += sum(replay.slots for replay in result.replays) if before else 0
    if total < dispatched + skipped or not before:
        total = dispatched + skipped + schedules.catchup_backlog(tx)
    progress = Progress(started_at, total, dispatched, skipped)
    wake_at = schedules.next_wake(tx)
    more_due = wake_at is not None and wake_at <= tx.now
    if not more_due and not schedules.is_catching_up(tx):
        result.completed = progress
    if result.completed or progress != before:
        schedules.save_progress(tx, None if result.completed else progress)
